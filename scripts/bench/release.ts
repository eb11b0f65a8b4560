import { resolve } from 'node:path'
import { pathToFileURL } from 'node:url'
import { packagePath } from '../../src/runtime/package.js'
import { insertEvents } from '../../src/store/archive/events.js'
import { toColumns } from '../../src/verifier/event-columns.js'
import { openContext } from '../../test/support/open-context.js'
import { createDatabase, startPostgres } from '../../test/support/postgres.js'

const own = { insertEvents, toColumns, openContext, createDatabase, startPostgres }
export type Release = typeof own

/** The write path of this checkout, or of another one in which `npm install` has run. */
export async function releaseAt(folder = packagePath()): Promise<Release> {
  if (folder === packagePath()) return own
  const files = [
    'src/store/archive/events',
    'src/verifier/event-columns',
    'test/support/open-context',
    'test/support/postgres',
  ]
  const modules = await Promise.all(files.map((file) => import(pathToFileURL(resolve(folder, `${file}.ts`)).href)))
  return Object.assign({}, ...modules)
}

/** The checkout of an earlier release to compare with. */
export const BASELINE = process.env.BASELINE
