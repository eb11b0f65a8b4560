// The publisher's side of the outbox. One process delivers at a time, so rows are read, not claimed.
import { now } from '../../runtime/clock.js'
import type { Sql } from '../database.js'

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

/** The next events that are due, other than `except`. One that was put off holds back the rest of its job. */
export async function dueEvents(sql: Sql, lane: LaneId, except: string[], limit: number): Promise<Owed[]> {
  return sql<Owed[]>`select * from outbox_due(${lane.url}, ${lane.background}, ${now()}, ${except}::text[], ${limit})`
}

/** When the lane next has something to try again; undefined if nothing was put off. */
export async function nextRetry(sql: Sql, lane: LaneId): Promise<number | undefined> {
  const [row] = await sql<{ at: number | null }[]>`
    select min(retry_at) as at from outbox
    where attempts > 0 and relay_url = ${lane.url} and (priority > 0) = ${lane.background}`
  return row?.at ?? undefined
}

/** Records what a relay answered, and resolves to the ids of rows that are locked and have to be settled later. */
export async function settle(sql: Sql, url: string, settlements: Settlement[]): Promise<string[]> {
  const busy = await sql<{ id: string }[]>`
    select outbox_settle(${url}, ${JSON.stringify(settlements)}::text::jsonb) as id`
  return busy.map(({ id }) => id)
}

/** Drops what was queued before `before` for any relay but those to `keep`, and says how much. */
export async function giveUp(sql: Sql, before: number, keep: string[]): Promise<number> {
  const { count } = await sql`
    delete from outbox where ctid = any (array(
      select ctid from outbox where queued_at < ${before} and relay_url <> all (${keep}::text[]) for update skip locked
    ))`
  return count
}

/** `since` is when its oldest event was queued. */
export type WaitingLane = LaneId & { events: number; since: number }

/** Every lane that has rows, those with the oldest first. */
export async function waitingLanes(sql: Sql): Promise<WaitingLane[]> {
  return sql<WaitingLane[]>`
    select relay_url as url, priority > 0 as background, count(*) as events, min(queued_at) as since
    from outbox group by 1, 2 order by min(abs(seq))`
}
