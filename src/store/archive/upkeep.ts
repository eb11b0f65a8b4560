// What the archive does from time to time, whether or not it is full.
import type postgres from 'postgres'
import { now, pause } from '../../runtime/clock.js'
import { abortable } from '../../runtime/signals.js'
import { readState, writeState } from '../cluster/service-state.js'
import type { Sql } from '../database.js'
import { isWritten } from '../dataset/hold.js'
import { DAY_TABLES } from './days.js'
import { ARCHIVE_TABLES, datedUpTo, isDroppable, isNeededDeletion, removeEvents } from './removal.js'
import { isPinned } from './storage.js'

const RELEASE_BATCH = 5000
/** The bot's own statements end within this time. */
const SNAPSHOT_WAIT_MS = 5000
const ARRIVALS_BATCH = 20_000
/** Of one address: the newest versions, and besides the newest of those that were followed by a much shorter one. */
const VERSIONS = { replaceable: 8, addressable: 3, beforeShrinking: 4 }

/** Gives customers back the room of what was kept for them until now. */
export async function releaseKept(sql: postgres.Sql, signal: AbortSignal): Promise<void> {
  const at = now()
  while (!signal.aborted && (await sql`select from kept_events where keep_until < ${at} limit 1`).length > 0) {
    await sql.batch([
      sql`select lock_archive()`,
      sql`
        with released as (
          delete from kept_events where ctid = any (array(
            select ctid from kept_events where keep_until < ${at} limit ${RELEASE_BATCH}))
          returning seq, customer, bytes, brought
        ), left_over as (
          insert into job_leftovers select seq from released where brought on conflict do nothing
        )
        update archive_customers set bytes = bytes - freed
        from (select customer, sum(bytes) as freed from released group by 1) each where id = customer`,
    ])
  }
  if (!signal.aborted) await sql`delete from archive_customers where keep_until < ${at}`
}

/** Removes the events dated before `cutoff`, and those dated in the future that came before it. Says how many. */
export async function applyRetention(sql: postgres.Sql, cutoff: number, signal: AbortSignal): Promise<number> {
  const isFree = sql`not ${isNeededDeletion(sql)}
    and not exists (select from kept_events k where k.seq = e.seq and k.keep_until is not null offset 0)`
  const remove = async (among: (since: number) => postgres.Fragment, where: postgres.Fragment): Promise<number> =>
    (await removeEvents(sql, { among, where, uncover: 'between', isUnwanted: false }, signal)).events
  await sql`
    update sync_coverage set covered = covered * int8multirange(int8range(${cutoff}, null))
    where lower(covered) < ${cutoff}`
  await sql`delete from sync_gaps where until < ${cutoff}`
  const old = await remove(datedUpTo(sql, cutoff - 1), isFree)
  // The first round leaves the deletions of what it removes.
  const deletions = old > 0 ? await remove(datedUpTo(sql, cutoff - 1), isFree) : 0
  const ahead = await remove(
    (since) => datedUpTo(sql, Number.MAX_SAFE_INTEGER)(Math.max(since, now() + 1)),
    sql`${isFree} and (select min(seen_at) from sightings s where s.seq = e.seq) < ${cutoff}`,
  )
  return old + deletions + ahead
}

/** The versions that are too many, of the addresses that have had a new one within a range of seq. */
function surplusVersions(sql: Sql, after: number, upTo: number): postgres.Fragment {
  return sql`
    select v.seq, v.created_at
    from (select distinct address from events where seq > ${after} and seq <= ${upTo} and address is not null) touched,
      lateral (
        select *, count(*) filter (where has_shrunk) over (order by place) as shrinkings from (
          select seq, created_at, kind, row_number() over newest as place,
            kind < 30000 and lag(size) over newest < 0.7 * size as has_shrunk
          from events where address = touched.address window newest as (order by created_at desc, id)
        ) ranked
      ) v
    where place > case when kind < 30000 then ${VERSIONS.replaceable}::integer else ${VERSIONS.addressable}::integer end
      and not (has_shrunk and shrinkings <= ${VERSIONS.beforeShrinking})`
}

/** Keeps enough old versions to undo a wipe, however many changes followed it, and drops the rest. Says how many. */
export async function trimVersions(sql: postgres.Sql, keptAuthors: string[], signal: AbortSignal): Promise<number> {
  let total = 0
  for (let after = (await readState<number>(sql, 'storage', 'versions')) ?? 0; ; ) {
    const [{ upTo }] = await sql<[{ upTo: number | null }]>`
      select max(seq) as "upTo" from (select seq from events where seq > ${after} order by seq limit ${ARRIVALS_BATCH}) e
      where ${isWritten(sql)}`
    if (upTo === null) return total
    const surplus = surplusVersions(sql, after, upTo)
    const among = (since: number): postgres.Fragment => sql`select * from (${surplus}) v where created_at >= ${since}`
    const where = isDroppable(sql, keptAuthors)
    total += (await removeEvents(sql, { among, where, uncover: 'exactly', isUnwanted: true }, signal)).events
    after = upTo
    await writeState(sql, 'storage', 'versions', after)
    signal.throwIfAborted()
  }
}

/**
 * Makes freed room usable now, and says whether it could. Autovacuum comes up to a minute later and works slowly, while
 * the files grow. Rows stay for as long as a snapshot that is older than their removal is open, as in a dump.
 */
export async function vacuum(sql: postgres.Sql, deadBytes: number, signal: AbortSignal): Promise<boolean> {
  const [{ next, isStill, hasWaited }] = await sql<[{ next: string; isStill: boolean; hasWaited: boolean }]>`
    select pg_snapshot_xmax(pg_current_snapshot())::text as next, ${isPinned(sql, sql`pinned_before`)} as "isStill",
      pinned_before is not null as "hasWaited"
    from archive_state`
  if (isStill) return false
  const before = sql`${next}::text::xid8`
  // Once the snapshot that it waited for has ended, a later one does not put it off again.
  const isHeld = async (): Promise<boolean> =>
    !hasWaited && (await sql`select where ${isPinned(sql, before)}`).length > 0
  for (const until = performance.now() + SNAPSHOT_WAIT_MS; await isHeld(); await pause(100, signal)) {
    signal.throwIfAborted()
    if (performance.now() < until) continue
    await sql`update archive_state set pinned_before = ${before}`
    return false
  }
  await abortable(sql`vacuum (index_cleanup on) ${sql([...ARCHIVE_TABLES, ...DAY_TABLES])}`, signal)
  await sql`update archive_state set dead_bytes = greatest(0, dead_bytes - ${deadBytes}), pinned_before = null`
  return true
}

/** Lets the loop fetch again what was dropped for lack of room. */
export async function forgetHorizon(sql: postgres.Sql): Promise<void> {
  await sql.batch([
    sql`select lock_archive()`,
    sql`update archive_relays set unwanted = '{}' where not isempty(unwanted)`,
    sql`update archive_state set horizon = null, people_horizon = null, rolled_within = null`,
    sql`update people_readings set read = '{}', due_at = 0 where not isempty(read)`,
  ])
}
