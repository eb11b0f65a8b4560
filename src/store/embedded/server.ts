import { spawn, spawnSync } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import fs from 'node:fs'
import { type AddressInfo, createServer } from 'node:net'
import { totalmem } from 'node:os'
import { join, resolve } from 'node:path'
import { pause } from '../../runtime/clock.js'
import { Problem } from '../../runtime/problem.js'
import { identify, programOf } from '../../runtime/process-identity.js'
import { readOrCreateSecret } from '../../runtime/secret-file.js'
import { type Account, type Binaries, canReach, findBinaries } from './binaries.js'

const MAX_LOG_BYTES = 10_000_000
const SHARED_BUFFERS_MB = Math.round(
  Math.min(1024, Math.max(64, Math.min(totalmem(), process.constrainedMemory() || totalmem()) / 2 ** 24)),
)

const SETTINGS = `
# Set by Relaysonde when it made this directory. You may change them.
shared_buffers = ${SHARED_BUFFERS_MB}MB
max_wal_size = 2GB
work_mem = 16MB
random_page_cost = 1.1
jit = off
# Containers often have only 64 MB of POSIX shared memory, which parallel queries would use up.
max_parallel_workers_per_gather = 0
log_checkpoints = off
# Statements may hold customers' private input.
log_min_error_statement = panic
log_error_verbosity = terse
`

async function freePort(): Promise<number> {
  const probe = createServer().listen(0, '127.0.0.1')
  await once(probe, 'listening')
  const { port } = probe.address() as AddressInfo
  await once(probe.close(), 'close')
  return port
}

function unprivilegedAccount(folder: string): Account | undefined {
  if (process.geteuid?.() !== 0) return undefined
  const existing = fs.statSync(folder, { throwIfNoEntry: false })
  if (existing && existing.uid !== 0) return { uid: existing.uid, gid: existing.gid }
  const id = (flag: string): number =>
    Number(spawnSync('id', [flag, 'postgres'], { encoding: 'utf8' }).stdout) || 65_534
  return { uid: id('-u'), gid: id('-g') }
}

/** One PostgreSQL server in `dataDir`, on loopback. Callers make sure that one process at a time starts or stops it. */
export class EmbeddedServer {
  private readonly folder: string
  private readonly logFile: string
  private readonly password: string
  private readonly account?: Account
  private readonly binaries: Binaries

  constructor(dataDir: string) {
    this.folder = resolve(dataDir, 'postgres')
    this.logFile = resolve(dataDir, 'postgres.log')
    this.account = unprivilegedAccount(this.folder)
    this.binaries = findBinaries(this.account)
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
  async start(port?: number, signal?: AbortSignal): Promise<string> {
    if (!fs.existsSync(this.folder)) await this.initialise()
    let failures = 0
    for (; ; await pause(25)) {
      signal?.throwIfAborted()
      const running = this.running()
      if (running?.ready) return `postgres://relaysonde:${this.password}@127.0.0.1:${running.port}/postgres`
      if (running) continue
      // The children of a killed server take a moment to go, and until then a new one refuses to start.
      if (failures++ > 20) throw this.failure('did not start')
      if (failures > 1) await pause(250)
      await this.launch(port ?? (await freePort()))
    }
  }

  /** Rolls back what is open and writes a checkpoint. If that takes too long, the next start replays the log instead. */
  async stop(): Promise<void> {
    for (const [signal, patienceMs] of [
      ['SIGINT', 3500],
      ['SIGQUIT', 1500],
    ] as const) {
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
    return { pid, port: Number(lines[3]), ready: lines[7]?.trim() === 'ready' }
  }

  /** PostgreSQL appends to its log for as long as it runs. */
  trimLog(): void {
    if ((fs.statSync(this.logFile, { throwIfNoEntry: false })?.size ?? 0) > MAX_LOG_BYTES) fs.truncateSync(this.logFile)
  }

  private lockFileLines(): string[] {
    try {
      return fs.readFileSync(join(this.folder, 'postmaster.pid'), 'utf8').split('\n')
    } catch {
      // No file, no server. Were it only unreadable, starting one fails and says why.
      return []
    }
  }

  private refuseOtherVersion(): void {
    const file = join(this.folder, 'PG_VERSION')
    const found = fs.existsSync(file) ? Number.parseInt(fs.readFileSync(file, 'utf8'), 10) : this.binaries.major
    if (found === this.binaries.major) return
    throw new Problem(
      'unavailable',
      `${this.folder} holds a PostgreSQL ${found} database, and this Relaysonde embeds ${this.binaries.major}. It was left as it is. ` +
        `Serve it with PostgreSQL ${found} and set DATABASE_URL, or pg_dump it from there, move the folder away and restore the dump`,
    )
  }

  /** Made aside and renamed, so that a kill never leaves half a database under the real name. */
  private async initialise(): Promise<void> {
    const draft = fs.mkdtempSync(`${this.folder}-new-`)
    try {
      if (this.account) fs.chownSync(draft, this.account.uid, this.account.gid)
      const options = ['--username=relaysonde', '--auth=scram-sha-256', '--encoding=UTF8', '--locale=C']
      // The password goes through a file, since arguments are visible to every user. initdb wants its folder empty.
      const passwordFile = join(draft, 'password')
      fs.writeFileSync(passwordFile, this.password)
      const child = this.spawn('initdb', draft, (path) => [
        '-D',
        `${path}/data`,
        `--pwfile=${path}/password`,
        ...options,
      ])
      const [code] = await once(child, 'exit')
      if (code !== 0) throw this.failure('could not be created')
      fs.appendFileSync(join(draft, 'data', 'postgresql.conf'), SETTINGS)
      fs.renameSync(join(draft, 'data'), this.folder)
    } finally {
      fs.rmSync(draft, { recursive: true, force: true })
    }
  }

  /** Resolves when the new server has claimed its folder, or has exited. */
  private async launch(port: number): Promise<void> {
    // PostgreSQL takes its old lock for a live one while any process has that id, even a zombie. The file has to stay,
    // because PostgreSQL also uses it to look for children of the old server that still run.
    const oldPid = Number(this.lockFileLines()[0])
    if (oldPid > 0 && programOf(oldPid) !== undefined && !this.running()) this.disownLockFile()
    const options = ['-p', String(port), '-c', 'listen_addresses=127.0.0.1', '-c', 'unix_socket_directories=']
    const child = this.spawn('postgres', this.folder, (path) => ['-D', path, ...options])
    child.unref()
    await once(child, 'spawn')
    while (child.exitCode === null && child.signalCode === null && !this.running()) await pause(10)
  }

  private disownLockFile(): void {
    const unusedPid = 2 ** 31 - 1
    fs.writeFileSync(join(this.folder, 'postmaster.pid'), [unusedPid, ...this.lockFileLines().slice(1)].join('\n'))
  }

  private spawn(program: string, folder: string, argumentsFor: (path: string) => string[]): ReturnType<typeof spawn> {
    const log = fs.openSync(this.logFile, 'a', 0o600)
    const handle = fs.openSync(folder, 'r')
    try {
      // Under root, the folder often lies where no other user may pass (/root). An open handle leads straight into it.
      const path = !this.account || canReach(this.account, folder) ? folder : '/proc/self/fd/3'
      return spawn(join(this.binaries.folder, program), argumentsFor(path), {
        ...this.account,
        cwd: '/',
        env: { PATH: process.env.PATH, LC_ALL: 'C' },
        // In a group of its own, so that Ctrl-C reaches Relaysonde, which finishes its writes and then stops it.
        detached: true,
        stdio: ['ignore', log, log, handle],
      })
    } finally {
      fs.closeSync(log)
      fs.closeSync(handle)
    }
  }

  private failure(what: string): Problem {
    const lines = fs.readFileSync(this.logFile, 'utf8').trim().split('\n').slice(-20)
    const cause = lines.findLast((line) => /FATAL|PANIC|error/.test(line)) ?? lines.at(-1)
    return new Problem('unavailable', `the embedded database ${what}: ${cause} (more in ${this.logFile})`)
  }
}
