// A vacuum reuses only index pages that are wholly empty. In an index that is ordered by time or arrival, the few events
// that outlast the horizon keep every old page alive, and a GIN index never forgets a key. So indexes are built anew.
import type postgres from 'postgres'
import { abortable } from '../../runtime/signals.js'
import { readState, writeState } from '../housekeeping/service-state.js'
import { ARCHIVE_TABLES } from './removal.js'

/** Until an index has been rebuilt once, it is taken to need the least that any does. */
const LEAST_ROW_BYTES = 23
/** Written at random places, these settle at up to twice their fresh size. The others are written at their end. */
const SCATTERED = /^(events_(pkey|author|address)|tag_index_tag|event_deletions_pkey|list_index_tags)$/

interface Index {
  name: string
  bytes: number
  rows: number
  isValid: boolean
}

const indexesOf = (sql: postgres.Sql): Promise<Index[]> => sql<Index[]>`
  select relname as name, pg_relation_size(c.oid) as bytes, greatest(1, reltuples)::bigint as rows, indisvalid as "isValid"
  from pg_index join pg_class c on c.oid = indexrelid
  where indrelid = any (${ARCHIVE_TABLES}::text[]::regclass[])`

/** Rebuilds the index that wastes most, if that is over `leastBytes`, while writers go on. Call it after a vacuum. */
export async function rebuildWorstIndex(pool: postgres.Sql, leastBytes: number, signal: AbortSignal): Promise<void> {
  const rowBytes = (await readState<Record<string, number>>(pool, 'storage', 'index rows')) ?? {}
  const indexes = await indexesOf(pool)
  const wasteOf = ({ name, bytes, rows }: Index): number =>
    bytes - rows * (rowBytes[name] ?? LEAST_ROW_BYTES) * (SCATTERED.test(name) ? 2 : 1.3)
  const [worst] = indexes
    .filter((index) => index.isValid && wasteOf(index) > leastBytes)
    .sort((a, b) => wasteOf(b) - wasteOf(a))
  // What a rebuild that was cut short left behind.
  const broken = indexes.filter(({ name, isValid }) => !isValid && /_cc(new|old)\d*$/.test(name))
  if (!worst && broken.length === 0) return
  // A rebuild would wait for a dump or an export to end, and rolling for the rebuild.
  const [old] = await pool`
    select from pg_stat_activity
    where datname = current_database() and backend_type = 'client backend' and xact_start < now() - interval '10 s'`
  if (old) return

  const sql = await pool.reserve()
  const rebuild = async (): Promise<void> => {
    await sql`set lock_timeout = '30s'`
    for (const { name } of broken) await sql`drop index concurrently if exists ${sql(name)}`
    if (worst) await sql`reindex index concurrently ${sql(worst.name)}`
  }
  await abortable(
    rebuild().finally(() => sql`reset lock_timeout`.finally(() => sql.release())),
    signal,
  )
  const built = (await indexesOf(pool)).find(({ name }) => name === worst?.name)
  if (built) await writeState(pool, 'storage', 'index rows', { ...rowBytes, [built.name]: built.bytes / built.rows })
}
