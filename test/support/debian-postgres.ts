import { execFile, spawn } from 'node:child_process'
import { once } from 'node:events'
import { chownSync, existsSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { freePort } from '../../src/store/embedded/port.js'
import { scratchFolder } from './scratch.js'

const BIN = '/usr/lib/postgresql/15/bin'
const PGBOUNCER = '/usr/sbin/pgbouncer'
const NOBODY = 65_534
const account = process.geteuid() === 0 ? { uid: NOBODY, gid: NOBODY } : undefined

/** Why tests that need it are skipped, if they are. */
export const DEBIAN_POSTGRES_MISSING = existsSync(join(BIN, 'initdb'))
  ? undefined
  : `PostgreSQL 15 is not in ${BIN}; install Debian's postgresql-15`

export const PGBOUNCER_MISSING = existsSync(PGBOUNCER)
  ? undefined
  : `there is no ${PGBOUNCER}; install Debian's pgbouncer`

/** A scratch folder with `files` in it, all the server's user's own. */
function folderWith(files: Record<string, string>) {
  const folder = scratchFolder()
  for (const [name, text] of Object.entries(files)) writeFileSync(join(folder.path, name), text, { mode: 0o600 })
  if (account) for (const name of ['.', ...Object.keys(files)]) chownSync(join(folder.path, name), NOBODY, NOBODY)
  return folder
}

/**
 * A cluster of its own in a scratch folder, where `tool` also runs Debian's client programs. The folder holds its Unix
 * socket and `files`, which `settings` can name as `../NAME`.
 */
export async function startDebianPostgres({ files = {}, settings = {} } = {}) {
  const folder = folderWith(files)
  const tool = (name: string, ...args: string[]) =>
    promisify(execFile)(join(BIN, name), args, { ...account, cwd: folder.path, env: { LC_ALL: 'C' } })
  const port = await freePort()
  await tool('initdb', '-D', 'data', '--username=sonde', '--auth=trust', '--encoding=UTF8', '--no-sync')
  const all = { port, listen_addresses: '127.0.0.1', unix_socket_directories: folder.path, fsync: 'off', ...settings }
  const options = Object.entries(all).map(([name, value]) => `-c ${name}=${value}`)
  await tool('pg_ctl', 'start', '-D', 'data', '-l', 'log', '-o', options.join(' '))
  return {
    url: `postgres://sonde@127.0.0.1:${port}/postgres`,
    path: folder.path,
    port,
    tool,
    stop: () => tool('pg_ctl', 'stop', '-D', 'data', '-m', 'immediate').then(folder.remove),
  }
}

/** Debian's PgBouncer in front of the database at `url`, with its stock settings but for `settings`. */
export async function startPgBouncer(url: string, settings: Record<string, string> = {}) {
  const { hostname, port, username, password } = new URL(url)
  const listen_port = await freePort()
  const own = { listen_addr: '127.0.0.1', listen_port, unix_socket_dir: '', auth_type: 'md5', auth_file: 'users' }
  const lines = Object.entries({ ...own, ...settings }).map(([name, value]) => `${name} = ${value}`)
  const folder = folderWith({
    ini: ['[databases]', `* = host=${hostname} port=${port}`, '[pgbouncer]', ...lines, ''].join('\n'),
    users: `"${username}" "${password}"\n`,
  })
  const child = spawn(PGBOUNCER, ['ini'], { ...account, cwd: folder.path, stdio: ['ignore', 'ignore', 'pipe'] })
  let log = ''
  await new Promise<void>((resolve, reject) => {
    child.stderr.on('data', (text) => {
      log += text
      if (log.includes('process up')) resolve()
    })
    child.on('exit', () => reject(new Error(log)))
  })
  return {
    url: Object.assign(new URL(url), { port: listen_port }).href,
    stop: () => once(child.kill('SIGKILL') && child, 'exit').then(folder.remove),
  }
}
