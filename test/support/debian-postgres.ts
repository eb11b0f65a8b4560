import { execFile } from 'node:child_process'
import { chownSync, existsSync } from 'node:fs'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { freePort } from '../../src/store/embedded/port.js'
import { scratchFolder } from './scratch.js'

const BIN = '/usr/lib/postgresql/15/bin'
const NOBODY = 65_534

/** Why tests that need it are skipped, if they are. */
export const DEBIAN_POSTGRES_MISSING = existsSync(join(BIN, 'initdb'))
  ? undefined
  : `PostgreSQL 15 is not in ${BIN}; install Debian's postgresql-15`

/** A cluster of its own in a scratch folder, where `tool` also runs Debian's client programs. */
export async function startDebianPostgres() {
  const folder = scratchFolder()
  const account = process.geteuid() === 0 ? { uid: NOBODY, gid: NOBODY } : undefined
  if (account) chownSync(folder.path, account.uid, account.gid)
  const tool = (name: string, ...args: string[]) =>
    promisify(execFile)(join(BIN, name), args, { ...account, cwd: folder.path, env: { LC_ALL: 'C' } })
  const port = await freePort()
  await tool('initdb', '-D', 'data', '--username=sonde', '--auth=trust', '--encoding=UTF8', '--no-sync')
  const options = `-p ${port} -c listen_addresses=127.0.0.1 -c unix_socket_directories= -c fsync=off`
  await tool('pg_ctl', 'start', '-D', 'data', '-l', 'log', '-o', options)
  return {
    url: `postgres://sonde@127.0.0.1:${port}/postgres`,
    tool,
    stop: () => tool('pg_ctl', 'stop', '-D', 'data', '-m', 'immediate').then(folder.remove),
  }
}
