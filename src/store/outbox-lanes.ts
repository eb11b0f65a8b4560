// The publisher's side of the outbox. One process delivers at a time, so rows are read, not claimed.
import type postgres from 'postgres'
import { now } from '../runtime/clock.js'
import type { Sql } from './database.js'

/** Each relay has two lanes: answers to jobs, and the replaceable events that nobody is waiting for. */
export interface LaneId {
  url: string
  background: boolean
}

/** Reads a lane's name: its lowest priority, 0 or 1, and then the URL. */
export function parseLane(name: string): LaneId {
  return { url: name.slice(1), background: name[0] === '1' }
}

export interface Owed {
  id: string
  address: string
  trusted: boolean
  attempts: number
  json: string
}

/** With `retryAt` the row stays until then; without, it is done with. */
export interface Settlement {
  id: string
  address: string
  retryAt?: number
}

const inLane = (sql: Sql, { url, background }: LaneId): postgres.Fragment =>
  background ? sql`o.relay_url = ${url} and o.priority > 0` : sql`o.relay_url = ${url} and o.priority = 0`

/** The next events that are due, other than `except`. One that was put off holds back the rest of its job. */
export async function dueEvents(sql: Sql, lane: LaneId, except: string[], limit: number): Promise<Owed[]> {
  return sql<Owed[]>`
    select encode(o.event_id, 'hex') as id, encode(o.address, 'hex') as address, o.trusted, o.attempts,
      (select json from own_events e where e.address = o.address) as json
    from (
      select * from outbox o
      where ${inLane(sql, lane)} and o.retry_at <= ${now()} and encode(o.event_id, 'hex') <> all (${except}::text[])
        and not exists (
          select from outbox earlier
          where earlier.attempts > 0 and earlier.relay_url = o.relay_url and earlier.job = o.job and earlier.seq < o.seq
          offset 0
        )
      order by o.priority, o.seq limit ${limit}
    ) o
    order by o.priority, o.seq`
}

/** When the lane next has something to try again; undefined if nothing was put off. */
export async function nextRetry(sql: Sql, lane: LaneId): Promise<number | undefined> {
  const [row] = await sql<{ at: number | null }[]>`
    select min(o.retry_at) as at from outbox o where ${inLane(sql, lane)} and o.attempts > 0`
  return row?.at ?? undefined
}

/**
 * Records what a relay answered. Waiting for a row that a transaction is replacing could deadlock with it, so such rows
 * are passed over, and their ids returned. The commit is not flushed: to lose it only sends an event again.
 */
export async function settle(sql: Sql, url: string, settlements: Settlement[]): Promise<string[]> {
  const [{ busy }] = await sql<[{ busy: string[] }]>`
    with found as (
      select o.* from jsonb_to_recordset(${JSON.stringify(settlements)}::text::jsonb)
        as given (id text, address text, "retryAt" bigint),
      lateral (
        select given.id, given."retryAt" as retry_at, (
          select ctid from outbox
          where address = o.address and relay_url = o.relay_url and event_id = o.event_id for update skip locked
        ) as locked
        from outbox o
        where o.address = decode(given.address, 'hex') and o.relay_url = ${url} and o.event_id = decode(given.id, 'hex')
        offset 0
      ) o
    ), done as (
      delete from outbox where ctid = any (array(select locked from found where retry_at is null))
    ), postponed as (
      update outbox set attempts = attempts + 1, retry_at = (select max(retry_at) from found where locked = outbox.ctid)
      where ctid = any (array(select locked from found where retry_at is not null))
    )
    select array(select id from found where locked is null) as busy, set_config('synchronous_commit', 'off', true)`
  return busy
}

/** Drops what was queued before `before` for any relay but those to `keep`, and says how much. */
export async function giveUp(sql: Sql, before: number, keep: string[]): Promise<number> {
  const { count } = await sql`
    delete from outbox where ctid = any (array(
      select ctid from outbox where queued_at < ${before} and relay_url <> all (${keep}::text[]) for update skip locked
    ))`
  return count
}

/** Every lane that has rows, those with the oldest first. */
export async function waitingLanes(sql: Sql): Promise<(LaneId & { events: number })[]> {
  return sql<(LaneId & { events: number })[]>`
    select relay_url as url, priority > 0 as background, count(*) as events from outbox group by 1, 2 order by min(seq)`
}
