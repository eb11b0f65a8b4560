import { existsSync } from 'node:fs'
import { delimiter, join } from 'node:path'

/** A program on the PATH. Without it, this says which tests are skipped, and gives undefined. */
export function findProgram(name: string, tests: string) {
  const found = (process.env.PATH ?? '')
    .split(delimiter)
    .map((folder) => join(folder, name))
    .find(existsSync)
  if (!found) console.warn(`${name} is not on the PATH, so the tests ${tests} are skipped; .ci/run installs it`)
  return found
}
