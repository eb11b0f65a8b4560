import { readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { onTestFinished } from 'vitest'
import { Folder } from '../../src/dataset/folder.js'
import { groupsOf, inMemory } from '../../src/dataset/parquet.js'
import { DatasetWriter } from '../../src/dataset/writer.js'
import { Run, runDataset } from '../../src/services/dataset/run.js'
import { insertEvents } from '../../src/store/archive/events.js'
import { LOOP } from '../../src/store/archive/owner.js'
import { archiveRelayId } from '../../src/store/archive/provenance.js'
import { removeEvents } from '../../src/store/archive/removal.js'
import { toColumns } from '../../src/verifier/event-columns.js'
import { scratchFolder } from '../support/scratch.js'

export const NEVER = new AbortController().signal
export const NO_AWS = { region: 'us-east-1' }

/** A path at which there is nothing yet, for the running test. */
export function newFolder() {
  const scratch = scratchFolder()
  onTestFinished(scratch.remove)
  return join(scratch.path, 'dataset')
}

export const filesIn = (folder: string, table = '') =>
  readdirSync(folder, { recursive: true })
    .filter((name) => name.startsWith(table) && name.endsWith('.parquet'))
    .sort()

/** As a reader finds them who goes by the names of the files. */
export async function rowsIn(folder: string, table: string) {
  const rows = []
  for (const name of filesIn(folder, table)) {
    for await (const group of groupsOf(inMemory(name, readFileSync(join(folder, name))))) rows.push(...group)
  }
  return rows
}

/** The archive of a context, and a folder for its dataset. */
export function siteOf(context, folder = newFolder()) {
  const { sql } = context.db
  return {
    sql,
    folder,
    /** In this thread and without the lease, which is much quicker. */
    run: (order = {}) => new Run(context, { place: { folder }, ...order }, new DatasetWriter(new Folder(folder))).go(),
    runAsBot: (order = {}) => runDataset(context, { place: { folder }, aws: NO_AWS, ...order }, NEVER),
    rows: (table: string) => rowsIn(folder, table),
    async store(events, url?: string, { isPrivate = false, ...conditions } = {}) {
      await insertEvents(sql, toColumns(events), url && (await archiveRelayId(sql, url, isPrivate)), LOOP, conditions)
    },
    /** As retention does. */
    async drop(events) {
      const ids = events.map(({ id }) => id)
      const among = (since) =>
        sql`select seq, created_at from events where encode(id, 'hex') = any (${ids}::text[]) and created_at >= ${since}`
      return (await removeEvents(sql, { among, where: sql`true`, uncover: 'exactly', isUnwanted: false }, NEVER)).events
    },
  }
}
