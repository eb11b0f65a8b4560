import { statfs } from 'node:fs/promises'
import type postgres from 'postgres'
import type { Config } from '../../config/schema.js'
import type { Sql } from '../database.js'

const MIN_FREE_BYTES = 500e6
/** Files do not shrink when events are removed. While that room is being filled again, they may be this much over. */
const REFILL_SLACK = 1.05
const REMOVE_BATCH = 5000

export interface Usage {
  bytes: number
  /** Whether the archive holds clearly fewer events than it once did. */
  hasShrunk: boolean
  /** Unknown for a database that may be on another machine. */
  freeBytes?: number
}

const size = (bytes: number): string =>
  bytes < 1e9 ? `${Math.round(bytes / 1e6)} MB` : `${(bytes / 1e9).toFixed(1)} GB`

export function judgeUsage({ bytes, hasShrunk, freeBytes }: Usage, maxSize: number | null): string | undefined {
  if (freeBytes !== undefined && freeBytes < MIN_FREE_BYTES) {
    return `archiving is paused: the disk is nearly full; keep ${size(MIN_FREE_BYTES)} free`
  }
  if (maxSize === null || bytes < maxSize * (hasShrunk ? REFILL_SLACK : 1)) return undefined
  return `archiving is paused: the database has reached storage.max_size (${size(maxSize)}); raise it, or set storage.retention`
}

/** Why no more events may be stored now, if that is so. */
export async function storageRefusal(sql: Sql, config: Config): Promise<string | undefined> {
  const disk = config.database.url === null ? await statfs(config.data_dir) : undefined
  const [usage] = await sql<[Usage]>`
    select pg_database_size(current_database()) as bytes,
      coalesce(sum(added - removed) < 0.99 * max(total + removed), false) as "hasShrunk"
    from (select *, sum(added - removed) over (order by hour) as total from archive_growth) hours`
  return judgeUsage({ ...usage, freeBytes: disk && disk.bavail * disk.bsize }, config.storage.max_size)
}

/** Removes the events dated before `cutoff` with all that refers to them, and resolves to their number. */
export async function removeOlderThan(sql: postgres.Sql, cutoff: number, signal: AbortSignal): Promise<number> {
  // First, so that no range is ever called whole after its events have gone.
  await sql`
    update sync_coverage set covered = covered * int8multirange(int8range(${cutoff}, null))
    where lower(covered) < ${cutoff}`
  await sql`delete from sync_gaps where until < ${cutoff}`
  let total = 0
  for (let removed = REMOVE_BATCH; removed === REMOVE_BATCH && !signal.aborted; total += removed) {
    removed = await sql.begin(async (turn) => {
      await turn`select lock_archive()`
      const [{ count }] = await turn<[{ count: number }]>`
        select cardinality(seqs) as count, remove_events(seqs, false, 0, false, ${Date.now()}) from (
          select array(select seq from events where created_at < ${cutoff} order by created_at limit ${REMOVE_BATCH}) as seqs
        ) old`
      return count
    })
  }
  return total
}
