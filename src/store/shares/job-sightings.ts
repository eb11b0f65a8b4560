// Sightings on relays that only jobs have read. They outlast the job, and nothing else bounds how many there are.
import type postgres from 'postgres'
import { MINUTE, now } from '../../runtime/clock.js'
import type { Sql } from '../database.js'

/** A job that is still reading a relay needs its sightings. */
const IDLE_SECONDS = 10 * MINUTE
const BATCH = 10_000
const BATCHES_AT_ONCE = 100

export const jobSightingBytes = (sql: Sql): postgres.Fragment =>
  sql`(select coalesce(sum(events), 0)::bigint * sighting_bytes() from archive_relays where for_jobs_at is not null)`

/** If they take more than `mostBytes`, forgets those of the relay that has most. Says whether it did. */
export async function forgetJobSightings(sql: postgres.Sql, mostBytes: number): Promise<boolean> {
  const isIdle = sql`for_jobs_at < ${now() - IDLE_SECONDS} and events > 0`
  const [relay] = await sql<{ id: number }[]>`
    select id from archive_relays where ${isIdle} and ${jobSightingBytes(sql)} > ${mostBytes}::float8
    order by events desc limit 1`
  if (!relay) return false
  for (let batches = 0; batches < BATCHES_AT_ONCE; batches++) {
    const [, [{ count }]] = await sql.batch([
      sql`select lock_archive()`,
      sql<[{ count: number }]>`
        with idle as (
          select id from archive_relays where id = ${relay.id} and ${isIdle} for update
        ), gone as (
          delete from sightings where ctid = any (array(
            select ctid from sightings where relay_id = (select id from idle) limit ${BATCH})) returning 1
        ), lost as (
          select count(*), count(*) * sighting_bytes() as freed from gone
        ), uncovered as (
          -- Without its sightings, the relay's coverage would not learn that an event was dropped.
          delete from sync_coverage where relay_id = (select id from idle)
        ), counted as (
          update archive_relays set events = events - count, dropped = int8multirange(int8range(0, ${Number.MAX_SAFE_INTEGER})), dropped_at_ms = ${Date.now()}
          from lost where id = (select id from idle)
        )
        update archive_state set most_bytes = greatest(most_bytes, bytes), bytes = bytes - freed, dead_bytes = dead_bytes + freed
        from lost returning count`,
    ])
    if (count < BATCH) break
  }
  return true
}
