// What a dataset takes from the archive, a page at a time. Each table's cursor follows the order of commits.
import type { Cursor } from '../../dataset/manifest.js'
import type { CheckRecord, SightingRecord } from '../../dataset/tables.js'
import { eventFields } from '../archive/events.js'
import { isVisible, STRANGER, type Viewer } from '../archive/visibility.js'
import type { Sql } from '../database.js'

const PAGE = { rows: 4000, bytes: 4_000_000 }
/** Old versions are what a history is made of. */
const PUBLIC: Viewer = { ...STRANGER, oldVersions: 'all' }

/** `last` is the cursor to go on after. */
export interface Page<Rows> {
  rows: Rows
  last: number
}

/** The relays that may be named, by their id in `archive_relays`. */
export async function listedRelays(sql: Sql): Promise<[id: number, url: string][]> {
  return [...(await sql`select id, url from archive_relays where not private`.values())] as [number, string][]
}

/**
 * The events after the cursor, up to `head`, as one JSON text, which this thread need not parse. Each has its sightings,
 * but for those that `lateSightingPage` has yet to give.
 */
export async function eventPage(
  sql: Sql,
  { seq, sighting }: Cursor,
  head: number,
): Promise<Page<{ json: string; count: number }>> {
  const [{ last, json, count }] = await sql<[{ last: number; json: string; count: number }]>`
    with page as materialized (
      select coalesce(max(seq), ${head}) as last from (
        select seq, sum(size) over (order by seq rows unbounded preceding) - size as bytes_before
        from events where seq > ${seq} and seq <= ${head} order by seq limit ${PAGE.rows}
      ) sized where bytes_before < ${PAGE.bytes}
    )
    select * from page, lateral (
      select coalesce(json_agg(event)::text, '[]') as json, count(*) from (
        select ${eventFields(sql)}, e.seq, (
          select array_agg(array[s.relay_id, s.seen_at]) from sightings s where s.seq = e.seq and not exists (
            select from late_sightings late where late.seq = s.seq and late.relay_id = s.relay_id and late.n > ${sighting} offset 0)
        ) as seen
        from (select * from events where seq > ${seq} and seq <= last order by seq offset 0) e where ${isVisible(sql, PUBLIC)}
      ) event
    ) events`
  return { rows: { json, count }, last }
}

/** Sightings, up to the number `head`, of events that were written without them. */
export async function lateSightingPage(
  sql: Sql,
  { seq, sighting }: Cursor,
  head: number,
): Promise<Page<SightingRecord[]>> {
  const rows = await sql<{ n: number; id: string | null; relay: string | null; seen_at: number }[]>`
    select n, seen_at, (select url from archive_relays r where r.id = relay_id and not private) as relay,
      (select encode(id, 'hex') from events e where e.seq = late.seq and e.seq <= ${seq} and ${isVisible(sql, PUBLIC)}) as id
    from late_sightings late where n > ${sighting} and n <= ${head} order by n limit ${PAGE.rows}`
  const sightings = rows.flatMap(({ id, relay, seen_at }) => (id && relay ? { id, relay, seen_at } : []))
  return { rows: sightings, last: rows.at(-1)?.n ?? head }
}

export async function checkPage(sql: Sql, { check }: Cursor, head: number): Promise<Page<CheckRecord[]>> {
  const rows = await sql<(CheckRecord & { id: number })[]>`
    select m.id, r.url as relay, m.checked_at, m.online, readable, writable, rtt_open, rtt_read, rtt_write,
      (select document ->> 'software' from nip11 where id = nip11_id) as software
    from relay_metadata m join relays r on r.id = m.relay_id
    where m.id > ${check} and m.id <= ${head} order by m.id limit ${PAGE.rows}`
  return { rows: [...rows], last: rows.at(-1)?.id ?? head }
}
