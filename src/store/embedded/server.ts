import { type ChildProcess, spawn } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import fs from 'node:fs'
import { basename, dirname, join, resolve } from 'node:path'
import { pause } from '../../runtime/clock.js'
import { Problem } from '../../runtime/problem.js'
import { identify, programOf, worksElsewhere } from '../../runtime/process-identity.js'
import { readOrCreateSecret } from '../../runtime/secret-file.js'
import { serverStopSteps } from '../../runtime/stop-times.js'
import { type Account, canReach, namingCommand, unprivilegedAccount } from './account.js'
import { exitCodeOf } from './child.js'
import { freePort } from './port.js'
import { findPrograms, MAJOR } from './programs.js'
import { SETTINGS } from './settings.js'
import { UsageLock } from './usage-lock.js'

const MAX_LOG_BYTES = 10_000_000
export const LEFTOVER_PATIENCE_MS = 10_000
/** An initdb whose parent was killed runs to its end, which takes long on a slow disk. */
const INITDB_PATIENCE_MS = 120_000
/** PostgreSQL needs a new log segment of this size to get through a start. */
const SEGMENT_BYTES = 2 ** 24

/** One PostgreSQL server in `dataDir`, on loopback. Callers make sure that one process at a time starts or stops it. */
export class EmbeddedServer {
  private readonly folder: string
  private readonly logFile: string
  private readonly password: string
  private readonly account?: Account
  private readonly usageLock: UsageLock

  constructor(dataDir: string) {
    this.folder = resolve(dataDir, 'postgres')
    this.logFile = resolve(dataDir, 'postgres.log')
    this.usageLock = new UsageLock(resolve(dataDir, 'run', 'postgres'))
    this.account = unprivilegedAccount(this.folder)
    this.refuseOtherVersion()
    const passwordFile = join(dataDir, 'postgres.password')
    if (fs.existsSync(this.folder) && !fs.existsSync(passwordFile)) {
      throw new Problem(
        'unavailable',
        `${passwordFile} is missing, so the database cannot be opened; restore that file`,
      )
    }
    this.password = readOrCreateSecret(passwordFile, () => randomBytes(24).toString('hex'))
  }

  /** Starts it, or adopts the one that runs, and gives its URL once it takes connections. A restart names its `port`. */
  async start(port?: number, signal: AbortSignal = new AbortController().signal): Promise<string> {
    let failures = 0
    const startedAt = Date.now()
    for (; ; await pause(25)) {
      signal.throwIfAborted()
      const running = this.running()
      if (running?.ready) return `postgres://relaysonde:${this.password}@127.0.0.1:${running.port}/postgres`
      if (running) continue
      const exists = fs.existsSync(this.folder)
      // The children of a killed server take a moment to go.
      if (failures === 0 && this.usageLock.isHeld) {
        if (Date.now() - startedAt < (exists ? LEFTOVER_PATIENCE_MS : INITDB_PATIENCE_MS)) continue
        const cause = `another PostgreSQL still uses ${this.folder}, perhaps that of a Relaysonde in another container`
        throw new Problem('unavailable', `${cause}; stop it, or give this one its own data_dir`)
      }
      if (!exists) await this.initialise(signal)
      if (failures++ > 20) throw this.failure('did not start')
      if (failures > 1) await pause(250)
      await this.launch(port ?? (await freePort(this.lastPort())))
    }
  }

  /** Rolls back what is open and writes a checkpoint. If that takes too long, the next start replays the log instead. */
  async stop(spentMs = 0): Promise<void> {
    for (const [signal, patienceMs] of serverStopSteps(spentMs)) {
      const running = this.running()
      if (!running) return
      process.kill(running.pid, signal)
      for (const end = Date.now() + patienceMs; identify(running.pid) && Date.now() < end; ) await pause(20)
    }
  }

  running(): { pid: number; port: number; ready: boolean } | undefined {
    const lines = this.lockFileLines()
    const pid = Number(lines[0])
    // After a reboot or in a new container, some other program may have the recorded id.
    if (!(pid > 0) || !identify(pid) || (programOf(pid) ?? 'postgres') !== 'postgres') return undefined
    // A copy of a running server's folder names that server.
    if (worksElsewhere(pid, this.folder)) return undefined
    return { pid, port: Number(lines[3]), ready: lines[7]?.trim() === 'ready' }
  }

  /** The path of the program that last served this folder. */
  program(): string | undefined {
    return /^(.*?) "-D"/.exec(this.read('postmaster.opts'))?.[1]
  }

  /** PostgreSQL appends to its log for as long as it runs. */
  trimLog(): void {
    if ((fs.statSync(this.logFile, { throwIfNoEntry: false })?.size ?? 0) > MAX_LOG_BYTES) fs.truncateSync(this.logFile)
  }

  /** Kept if possible, since a process that outlives the server goes on using it. */
  private lastPort(): number {
    return Number(/"-p" "(\d+)"/.exec(this.read('postmaster.opts'))?.[1] ?? 0)
  }

  private lockFileLines(): string[] {
    return this.read('postmaster.pid').split('\n')
  }

  private read(file: string): string {
    try {
      return fs.readFileSync(join(this.folder, file), 'utf8')
    } catch {
      // No file, no server. Were it only unreadable, starting one fails and says why.
      return ''
    }
  }

  private refuseOtherVersion(): void {
    const file = join(this.folder, 'PG_VERSION')
    const found = fs.existsSync(file) ? Number.parseInt(fs.readFileSync(file, 'utf8'), 10) : MAJOR
    if (found === MAJOR) return
    throw new Problem(
      'unavailable',
      `${this.folder} holds a PostgreSQL ${found} database, and this Relaysonde embeds ${MAJOR}. It was left as it is. ` +
        `Serve it with PostgreSQL ${found} and set DATABASE_URL, or pg_dump it from there, move the folder away and restore the dump`,
    )
  }

  /** Made aside and renamed, so that a kill never leaves half a database under the real name. */
  private async initialise(signal: AbortSignal): Promise<void> {
    const prefix = `${this.folder}-new-`
    for (const name of fs.readdirSync(dirname(prefix)).filter((name) => name.startsWith(basename(prefix)))) {
      fs.rmSync(join(dirname(prefix), name), { recursive: true, force: true, maxRetries: 5 })
    }
    const draft = fs.mkdtempSync(prefix)
    try {
      if (this.account) fs.chownSync(draft, this.account.uid, this.account.gid)
      const options = ['--username=relaysonde', '--auth=scram-sha-256', '--encoding=UTF8', '--locale=C']
      // The password goes through a file, since arguments are visible to every user. initdb wants its folder empty.
      const passwordFile = join(draft, 'password')
      fs.writeFileSync(passwordFile, this.password)
      const through = namingCommand(this.account, draft)
      if (!through) {
        const cause = 'this user id is not in /etc/passwd, which PostgreSQL needs in order to make a database'
        throw new Problem(
          'unavailable',
          `${cause}; add it there, install nss_wrapper (libnss-wrapper), or set DATABASE_URL`,
        )
      }
      const argumentsFor = (path: string): string[] => ['-D', `${path}/data`, `--pwfile=${path}/password`, ...options]
      const child = this.spawn('initdb', draft, argumentsFor, through)
      if ((await exitCodeOf(child, signal)) !== 0) throw this.failure('could not be created')
      fs.appendFileSync(join(draft, 'data', 'postgresql.conf'), SETTINGS)
      fs.renameSync(join(draft, 'data'), this.folder)
    } finally {
      fs.rmSync(draft, { recursive: true, force: true, maxRetries: 5 })
    }
  }

  /** Resolves when the new server has claimed its folder, or has exited. */
  private async launch(port: number): Promise<void> {
    // PostgreSQL takes its old lock for a live one while any process has that id, even a zombie. The file has to stay,
    // because PostgreSQL also uses it to look for children of the old server that still run.
    const oldPid = Number(this.lockFileLines()[0])
    if (oldPid > 0 && programOf(oldPid) !== undefined && !this.running()) this.disownLockFile()
    // A full disk or a power cut can leave it empty, which PostgreSQL refuses for good.
    if (!oldPid && !this.usageLock.isHeld) fs.rmSync(join(this.folder, 'postmaster.pid'), { force: true })
    const settings = ['listen_addresses=127.0.0.1', 'unix_socket_directories=', 'relaysonde.embedded=on']
    const options = ['-p', String(port), ...settings.flatMap((setting) => ['-c', setting])]
    const child = this.spawn('postgres', this.folder, (path) => ['-D', path, ...options])
    child.unref()
    await once(child, 'spawn')
    while (child.exitCode === null && child.signalCode === null && !this.running()) await pause(10)
  }

  private disownLockFile(): void {
    const unusedPid = 2 ** 31 - 1
    fs.writeFileSync(join(this.folder, 'postmaster.pid'), [unusedPid, ...this.lockFileLines().slice(1)].join('\n'))
  }

  private spawn(
    program: string,
    folder: string,
    argumentsFor: (path: string) => string[],
    through: string[] = [],
  ): ChildProcess {
    // Looked for each time: over months, the machine's own may be installed or removed.
    const programs = findPrograms(this.account)
    const log = fs.openSync(this.logFile, 'a', 0o600)
    const handle = fs.openSync(folder, 'r')
    const lock = this.usageLock.open()
    try {
      // Under root, the folder often lies where no other user may pass (/root). An open handle leads straight into it.
      const path = !this.account || canReach(this.account, folder) ? folder : '/proc/self/fd/3'
      const [command = '', ...rest] = [...through, join(programs, program), ...argumentsFor(path)]
      return spawn(command, rest, {
        ...this.account,
        cwd: '/',
        env: { PATH: process.env.PATH, LC_ALL: 'C' },
        // In a group of its own, so that Ctrl-C reaches Relaysonde, which finishes its writes and then stops it.
        detached: true,
        stdio: ['ignore', log, log, handle, lock ?? 'ignore'],
      })
    } finally {
      for (const descriptor of [log, handle, lock]) if (descriptor !== undefined) fs.closeSync(descriptor)
    }
  }

  private failure(what: string): Problem {
    // On a full disk its log cannot say so.
    const { bavail, bsize } = fs.statfsSync(dirname(this.folder))
    if (bavail * bsize < SEGMENT_BYTES) {
      return new Problem('unavailable', `the embedded database ${what}: the disk is full; free some space on it`)
    }
    const lines = fs.readFileSync(this.logFile, 'utf8').trim().split('\n').slice(-20)
    const cause = lines.findLast((line) => /FATAL|PANIC|error/.test(line)) ?? lines.at(-1)
    return new Problem('unavailable', `the embedded database ${what}: ${cause} (more in ${this.logFile})`)
  }
}
