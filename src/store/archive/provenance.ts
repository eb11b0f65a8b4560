import type postgres from 'postgres'
import type { Selection } from '../../nostr/selection.js'
import type { Span } from '../../nostr/spans.js'
import { isOutage, type Sql } from '../database.js'
import { LOOP, type Owner, ownerRow } from './owner.js'

// Ids are sent as one string of hex, which is far cheaper than an array.

const NOTHING = Buffer.alloc(0)

export function selected(sql: Sql, { kinds, authors }: Selection): postgres.Fragment {
  const keys = sql`array(select decode(key, 'hex') from unnest(${authors ?? []}::text[]) key)`
  return sql`${kinds ? sql`e.kind = any (${kinds}::integer[])` : sql`true`}
    and ${authors ? sql`e.pubkey = any (${keys})` : sql`true`}`
}

/** The id of a relay in `archive_relays`. It stays private, and its URL is not stored, while every sync of it was private. */
export async function archiveRelayId(sql: Sql, url: string, isPrivate: boolean): Promise<number> {
  // Updating first spares the identity, which an insert uses up even when it conflicts.
  const [{ id }] = await sql<[{ id: number }]>`
    with known as (
      update archive_relays set private = private and ${isPrivate} or unlisted, url = case when ${isPrivate} then url else ${url} end
      where id = archive_relay_id(${url}) returning id
    ), added as (
      insert into archive_relays as old (url, private)
      select case when ${isPrivate} then veiled_url(${url}) else ${url} end, ${isPrivate} where not exists (select from known)
      on conflict (url) do update set private = old.private and excluded.private or old.unlisted returning id
    ) select id from known union all select id from added`
  return id
}

/** Whether anyone can learn from the bot that there is such a relay. */
export async function isListed(sql: Sql, url: string): Promise<boolean> {
  const rows = await sql`
    select from relays where url = ${url} union all select from archive_relays where url = ${url} and not private`
  return rows.length > 0
}

/** Notes that a relay has restricted events about which it gave a stranger no answer. */
export async function doubtRelay(sql: Sql, relayId: number): Promise<void> {
  await sql`update archive_relays set doubted = true where id = ${relayId} and not doubted`
}

/** The id and signature, 96 bytes each, of those of `ids` that the archive has and that are not restricted. */
export async function heldSignatures(sql: Sql, ids: string[]): Promise<Buffer> {
  const [{ held }] = await sql<[{ held: Buffer | null }]>`
    select string_agg(id || sig, '') as held from held_events(decode(${ids.join('')}, 'hex'))`
  return held ?? NOTHING
}

/** Those of `ids` that the archive has, are not restricted and match the filter, as negentropy items in no order. */
export async function heldItems(sql: Sql, ids: string[], filter: Selection & Span): Promise<Buffer> {
  const [{ items }] = await sql<[{ items: Buffer | null }]>`
    select string_agg(int8send(created_at) || id, '') as items from held_events(decode(${ids.join('')}, 'hex')) e
    where created_at between ${filter.since} and ${filter.until} and ${selected(sql, filter)}`
  return items ?? NOTHING
}

export interface Noted {
  /** Ids that are not in the archive: they may have been dropped a moment ago. */
  absent: string[]
  /** Ids that a customer's share has no room to keep. */
  refused: string[]
}

/** Records, or renews, that a relay holds these archived events, and keeps them for their owner. */
export async function insertSightings(
  sql: Sql,
  relayId: number | undefined,
  { ids }: { ids: string[] },
  owner: Owner = LOOP,
): Promise<Noted> {
  if (ids.length === 0) return { absent: [], refused: [] }
  const [{ absent, refused }] = await sql<[Record<keyof Noted, number[]>]>`
    select * from insert_event_relay(
      decode(${ids.join('')}, 'hex'), ${relayId ?? null}::integer, ${ownerRow(sql, owner)}, ${Date.now()}::bigint)`
  const idsAt = (places: number[]): string[] => places.map((place) => ids[place - 1] as string)
  return { absent: idsAt(absent), refused: idsAt(refused) }
}

/**
 * At the end of a job: lets go of the events that it found already archived. They cost its customer nothing, so many
 * jobs in a row could otherwise hold on to all the old events, and the new ones would have to go.
 */
export async function releaseCopies(sql: postgres.Sql, owner: Owner): Promise<void> {
  if (owner.type !== 'customer') return
  const release = sql`
    delete from kept_events where keep_until = ${owner.keepUntil} and bytes = 0 and hold in (0, ${owner.hold})
      and customer = (select id from archive_customers where pubkey = decode(${owner.pubkey}, 'hex'))`
  // With the database away they run out by themselves, which is no reason to fail the job.
  await sql.batch([sql`select lock_archive()`, release]).catch((error) => isOutage(error) || Promise.reject(error))
}

/** Whether the archive has any event under the filter that is not restricted; with `url`, any that was seen on that relay. */
export async function holdsAny(sql: Sql, filter: Selection & Span, url?: string): Promise<boolean> {
  const seen = sql`and exists (
    select from sightings s
    where s.seq = e.seq and s.relay_id = (select archive_relay_id(${url ?? ''})) and s.created_at between ${filter.since} and ${filter.until})`
  const rows = await sql`
    select from events e
    where created_at between ${filter.since} and ${filter.until} and ${selected(sql, filter)}
      and e.readers is null ${url ? seen : sql``} limit 1`
  return rows.length > 0
}

/** The room that is held for one customer, and for all others. */
export async function customerBytes(sql: Sql, pubkey: string): Promise<{ own: number; others: number }> {
  const [{ own, total }] = await sql<[{ own: number; total: number }]>`
    select coalesce(sum(bytes) filter (where pubkey = decode(${pubkey}, 'hex')), 0)::bigint as own,
      coalesce(sum(bytes), 0)::bigint as total
    from archive_customers`
  return { own, others: total - own }
}

/** The seconds from which a relay's events were dropped for good. */
export async function unwantedSpans(sql: Sql, relayId: number): Promise<Span[]> {
  const spans = await sql<Span[]>`
    select lower(span) as since, upper(span) - 1 as until from archive_relays, unnest(unwanted) span where id = ${relayId}`
  return [...spans]
}

/** For each relay's URL, the running count of events that it was the first to bring. */
export async function firstBrought(sql: Sql): Promise<Map<string, number>> {
  const rows = await sql<{ url: string; brought: number }[]>`select url, brought from archive_relays where brought > 0`
  return new Map(rows.map(({ url, brought }) => [url, brought]))
}

/** Which sightings a sync compares with the relay, besides those of events that strangers were offered. */
export interface Compared {
  /** For a reading under the bot's key. Any other has to be sent a restricted event whole. */
  restricted: boolean
  /** For the loop, whose filter does not change. A job or a command fetches and counts what is kept out. */
  passedOver: boolean
}

/** The newest `limit` events under the filter that were seen on a relay, as sorted negentropy items. */
export async function relayItems(
  sql: Sql,
  relayId: number,
  filter: Selection & Span,
  limit: number,
  also: Compared,
): Promise<Buffer> {
  const inRange = sql`relay_id = ${relayId} and s.created_at between ${filter.since} and ${filter.until}`
  const isCompared = sql`${selected(sql, filter)} and (${also.restricted} or e.readers is null)`
  const [{ items }] = await sql<[{ items: Buffer | null }]>`
    select string_agg(int8send(created_at) || id, '' order by created_at, id) as items from (
      (select s.created_at, e.id from sightings s,
          lateral (select id from events e where e.seq = s.seq and ${isCompared} offset 0) e
        where ${inRange} order by s.created_at desc limit ${limit})
      union all
      (select created_at, id from passed_over s
        where ${also.passedOver} and ${inRange} and not exists (select from events e where e.id = s.id offset 0)
        order by created_at desc limit ${limit})
      order by created_at desc limit ${limit}
    ) newest`
  return items ?? NOTHING
}
