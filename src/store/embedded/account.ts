import { spawnSync } from 'node:child_process'
import { statSync } from 'node:fs'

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
    Number(spawnSync('id', [flag, 'postgres'], { encoding: 'utf8' }).stdout) || 65_534
  return { uid: id('-u'), gid: id('-g') }
}

export function canReach(account: Account, path: string): boolean {
  return spawnSync('test', ['-x', path], { ...account, cwd: '/' }).status === 0
}
