// A vacuum reuses only index pages that are wholly empty. In an index that is ordered by time or arrival, the few events
// that outlast the horizon keep every old page alive, and a GIN index never forgets a key. So indexes are built anew.
import type postgres from 'postgres'
import { abortable } from '../../runtime/signals.js'
import { readState, writeState } from '../cluster/service-state.js'
import { ARCHIVE_TABLES } from './removal.js'

/** Until an index has been rebuilt once, it is taken to need the least that any does. */
const LEAST_ROW_BYTES = 23
/** Written at random places, these soon take half as much again as when fresh. The others are written at their end. */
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

/**
 * Rebuilds the indexes that waste over `leastBytes`, while writers go on. Call it after a vacuum. The smallest go first,
 * since an index exists twice while it is built, and they make room for that. `hasTime` is asked before each.
 */
export async function rebuildSparseIndexes(
  pool: postgres.Sql,
  leastBytes: number,
  hasTime: () => boolean,
  signal: AbortSignal,
): Promise<void> {
  const rowBytes = (await readState<Record<string, number>>(pool, 'storage', 'index rows')) ?? {}
  const indexes = await indexesOf(pool)
  const freshBytes = ({ name, rows }: Index): number => rows * (rowBytes[name] ?? LEAST_ROW_BYTES)
  const wasteOf = (index: Index): number => index.bytes - freshBytes(index) * (SCATTERED.test(index.name) ? 1.5 : 1.2)
  // What a rebuild that was cut short left behind.
  for (const { name } of indexes.filter(({ name, isValid }) => !isValid && /_cc(new|old)\d*$/.test(name))) {
    if (!(await whenQuiet(pool, (sql) => sql`drop index concurrently if exists ${sql(name)}`, signal))) return
  }
  const sparse = indexes.filter((index) => index.isValid && wasteOf(index) > leastBytes)
  for (const { name } of sparse.sort((a, b) => freshBytes(a) - freshBytes(b))) {
    if (!hasTime() || !(await whenQuiet(pool, (sql) => sql`reindex index concurrently ${sql(name)}`, signal))) return
    const built = (await indexesOf(pool)).find((index) => index.name === name)
    if (built) rowBytes[name] = built.bytes / built.rows
    await writeState(pool, 'storage', 'index rows', rowBytes)
  }
}

/** Says whether the statement was run. It would wait for a dump or an export to end, and rolling would wait for it. */
async function whenQuiet(
  pool: postgres.Sql,
  statement: (sql: postgres.ReservedSql) => Promise<unknown>,
  signal: AbortSignal,
): Promise<boolean> {
  const [old] = await pool`
    select from pg_stat_activity
    where datname = current_database() and backend_type = 'client backend' and xact_start < now() - interval '10 s'`
  if (old) return false
  const sql = await pool.reserve()
  const running = sql`set lock_timeout = '30s'`.then(() => statement(sql))
  await abortable(
    running.finally(() => sql`reset lock_timeout`.finally(() => sql.release())),
    signal,
  )
  return true
}
