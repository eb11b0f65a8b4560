import { spawnSync } from 'node:child_process'
import { statSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'

const NOBODY = 65_534

/** The user that PostgreSQL runs as when Relaysonde runs as root, which PostgreSQL refuses to. */
export interface Account {
  uid: number
  gid: number
}

export function unprivilegedAccount(folder: string): Account | undefined {
  if (process.geteuid?.() !== 0) return undefined
  const existing = statSync(folder, { throwIfNoEntry: false })
  if (existing && existing.uid !== 0) return { uid: existing.uid, gid: existing.gid }
  const id = (flag: string): number =>
    Number(spawnSync('id', [flag, 'postgres'], { encoding: 'utf8' }).stdout) || NOBODY
  return { uid: id('-u'), gid: id('-g') }
}

export function canReach(account: Account, path: string): boolean {
  return spawnSync('test', ['-x', path], { ...account, cwd: '/' }).status === 0
}

/**
 * initdb refuses a user id that has no name, as under `docker run --user`. This gives the words to put before it so that
 * it finds one, none if it will anyway, and undefined if there is no way. `folder` takes a scratch file.
 */
export function namingCommand(account: Account | undefined, folder: string): string[] | undefined {
  const works = (words: string[]): boolean =>
    spawnSync('env', [...words, 'id', '-un'], { ...account, cwd: '/' }).status === 0
  if (works([])) return []
  const { uid, gid } = account ?? { uid: process.geteuid?.(), gid: process.getegid?.() }
  const passwd = join(folder, 'passwd')
  writeFileSync(passwd, `relaysonde:x:${uid}:${gid}::/:/bin/false\n`, { mode: 0o644 })
  return [
    ['env', 'LD_PRELOAD=libnss_wrapper.so', `NSS_WRAPPER_PASSWD=${passwd}`, 'NSS_WRAPPER_GROUP=/dev/null'],
    // In a user namespace of its own it is `nobody`, and the files that it makes are still ours.
    ['unshare', '--user', `--map-user=${NOBODY}`, `--map-group=${NOBODY}`],
  ].find(works)
}
