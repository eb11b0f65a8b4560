import { spawnSync } from 'node:child_process'
import { existsSync } from 'node:fs'
import { delimiter, isAbsolute, join } from 'node:path'
import { Problem } from '../../runtime/problem.js'
import type { Account } from './account.js'
import { packagedPrograms } from './packaged.js'

/** Every build of one major version opens the same data. That of the npm packages in package.json must be this one. */
export const MAJOR = 18
/** Debian keeps the server's programs off the PATH. */
const DEBIAN_FOLDER = `/usr/lib/postgresql/${MAJOR}/bin`
/** A beta, as in "18beta1", has a data format of its own. */
const RELEASE = new RegExp(`^postgres \\(PostgreSQL\\) ${MAJOR}\\.\\d`)

/** Whether `account` can run a released server of our major version from `folder`. */
export function holdsServer(folder: string, account?: Account): boolean {
  if (!isAbsolute(folder) || !['postgres', 'initdb'].every((name) => existsSync(join(folder, name)))) return false
  const options = { ...account, cwd: '/', env: { LC_ALL: 'C' }, encoding: 'utf8', timeout: 10_000 } as const
  return RELEASE.test(spawnSync(join(folder, 'postgres'), ['--version'], options).stdout ?? '')
}

/** The folder of the machine's own PostgreSQL programs, if it has any of our major version. */
export function installedPrograms(account?: Account, path = process.env.PATH ?? ''): string | undefined {
  return [...path.split(delimiter), DEBIAN_FOLDER].find((folder) => holdsServer(folder, account))
}

/** The folder of the PostgreSQL programs: the machine's own, which its packages keep patched, or else those from npm. */
export function findPrograms(account?: Account, path?: string): string {
  const folder = installedPrograms(account, path) ?? packagedPrograms(account)
  if (folder) return folder
  const mend = `install PostgreSQL ${MAJOR} or Relaysonde's optional dependencies, or set DATABASE_URL to a server`
  throw new Problem('invalid', `there is no PostgreSQL for the embedded database; ${mend}`)
}
