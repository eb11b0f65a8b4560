// NIP-01 filters over the archive and the bot's own events together.
import type postgres from 'postgres'
import type { NostrEvent } from '../../nostr/event.js'
import type { EventFilter } from '../../nostr/filter.js'
import { connect, type Sql } from '../database.js'
import { type EventRow, eventFields, eventJson, rowToEvent } from './events.js'
import { decoded, matchesArchived } from './filter-sql.js'
import { matching } from './matching.js'
import { firstReach, nextReach, startOf } from './query-plan.js'
import { startValues } from './streams.js'
import type { Viewer } from './visibility.js'

export interface EventKey {
  id: string
  createdAt: number
  isOwn: boolean
  /** About the size of its JSON. */
  bytes: number
  /** Its place in the archive's order of arrival; null for an own event. */
  seq: number | null
  /** Where it came along with the key. */
  json?: string
  /** How good a search found it. */
  score?: number
}

export interface Page {
  keys: EventKey[]
  /** The `seq` of the last event that the query could see. */
  head: number
  /** A search stopped early or left copies out, so more may match though the page is short. */
  isPartial?: boolean
}

/** A page with no event has one row, whose id is null. */
type PageRow = [
  floor: number | null,
  head: number,
  id: string | null,
  createdAt: number,
  bytes: number,
  seq: number | null,
  json: string | null,
]

export const newestFirst = (a: EventKey, b: EventKey): number => b.createdAt - a.createdAt || (a.id < b.id ? -1 : 1)

/** With these settings, the queries here use indexes and end in time. */
export function readerSettings(timeoutMs: number): Record<string, string> {
  return {
    statement_timeout: String(timeoutMs),
    enable_seqscan: 'off',
    enable_sort: 'off',
    enable_memoize: 'off',
    plan_cache_mode: 'force_generic_plan',
    max_parallel_workers_per_gather: '0',
    jit: 'off',
  }
}

/** Connections for these queries, so that they cannot crowd out the jobs'. */
export function connectReader(url: string, connections: number, timeoutMs: number): postgres.Sql {
  const settings = new URLSearchParams(readerSettings(timeoutMs))
  return connect(`${url}${url.includes('?') ? '&' : '?'}${settings}`, connections)
}

/**
 * The newest `limit` events that match and that the viewer may see; within one second, the lowest id first. Those in
 * the first `bytes` bring their JSON along, so that most pages take one round trip.
 */
export async function newestPage(
  sql: Sql,
  filter: EventFilter,
  viewer: Viewer,
  limit: number,
  bytes: number,
): Promise<Page> {
  for (let reach = firstReach(filter, limit); ; reach &&= nextReach(reach)) {
    const { prelude, floor, rows } = matching(sql, { filter, viewer, each: limit, reach })
    const found = (await sql`
      ${prelude}
      select whole.*, page.* from (
        select ${floor} as floor, (select coalesce(max(seq), 0) from events) as head offset 0
      ) whole left join (
        select encode(k.id, 'hex'), k.created_at, k.bytes, k.seq,
          case when sum(bytes) over (rows unbounded preceding) - bytes < ${bytes}
          then coalesce(k.json, (select ${eventJson(sql)} from events e where ctid = k.place)) end
        from (select distinct on (created_at, id) * from (${rows}) e order by created_at desc, id, seq desc limit ${limit}) k
      ) page on true`.values()) as unknown as [PageRow, ...PageRow[]]
    const [[stoppedAt, head, firstId]] = found
    const keys = firstId === null ? [] : found.map(keyOf).sort(newestFirst)
    if (keys.length === limit || stoppedAt === null) return { keys, head }
  }
}

function keyOf([, , id, createdAt, bytes, seq, json]: PageRow): EventKey {
  return { id: id as string, createdAt, isOwn: seq === null, bytes, seq, json: json ?? undefined }
}

/** As `newestPage`, without any JSON. */
export async function newestKeys(sql: Sql, filter: EventFilter, viewer: Viewer, limit: number): Promise<EventKey[]> {
  return (await newestPage(sql, filter, viewer, limit, 0)).keys
}

/** The keys in their order, cut after each that takes a piece past `most` bytes. */
export function* piecesOf(keys: EventKey[], most: number): Generator<EventKey[]> {
  let [start, bytes] = [0, 0]
  for (const [index, key] of keys.entries()) {
    bytes += key.bytes
    if (bytes < most && index < keys.length - 1) continue
    yield keys.slice(start, index + 1)
    ;[start, bytes] = [index + 1, 0]
  }
}

/** The number of distinct events that match any of the filters; exact up to `most`, and otherwise some larger number. */
export async function countEvents(sql: Sql, filters: EventFilter[], viewer: Viewer, most: number): Promise<number> {
  const all = filters
    .map((filter) => matching(sql, { filter, viewer, each: most + 1, trustsIndex: true }).rows)
    .reduce((before, next) => sql`${before} union all ${next}`)
  const [{ count }] = await sql<[{ count: number }]>`select count(*) from (select distinct id from (${all}) e) e`
  return count
}

/** Time and id of each matching event, as NIP-77 orders them. Undefined if there are more than `most`. */
export async function packedItems(
  sql: Sql,
  filter: EventFilter,
  viewer: Viewer,
  most: number,
): Promise<Buffer | undefined> {
  const limit = Math.min(filter.limit ?? Infinity, most + 1)
  const parts = await sql<{ count: number; items: Buffer }[]>`
    select count(*), string_agg(int8send(created_at) || id, '' order by created_at, id) as items from (
      select *, (row_number() over (order by created_at, id) - 1) / 20000 as part from (
        select distinct created_at, id from (${matching(sql, { filter, viewer, each: limit }).rows}) e
        order by created_at desc, id limit ${limit}
      ) e
    ) e group by part order by part`
  const count = parts.reduce((sum, part) => sum + part.count, 0)
  return count > most ? undefined : Buffer.concat(parts.map(({ items }) => items))
}

/** The JSON of those of the events that are still there, by id. */
export async function eventTexts(sql: Sql, keys: Pick<EventKey, 'id' | 'isOwn'>[]): Promise<Map<string, string>> {
  const texts = new Map<string, string>()
  const idsOf = (own: boolean): string[] => keys.filter(({ isOwn }) => isOwn === own).map(({ id }) => id)
  const [own, archived] = [idsOf(true), idsOf(false)]
  if (own.length > 0) {
    const rows = await sql<{ id: string; json: string }[]>`select * from own_event_texts(${own}::text[])`
    for (const { id, json } of rows) texts.set(id, json)
  }
  if (archived.length > 0) {
    const rows = await sql<
      EventRow[]
    >`select ${eventFields(sql)} from events e where e.id = any (array(${decoded(sql, archived)}))`
    for (const row of rows) texts.set(row.id, JSON.stringify(rowToEvent(row)))
  }
  return texts
}

/** The ids of up to `limit` own events dated `since` or later, in the order of publishing. */
export async function ownIdsSince(sql: Sql, since: number, limit: number): Promise<string[]> {
  const rows = await sql<{ id: string }[]>`
    select encode(id, 'hex') as id from own_events where created_at >= ${since} order by seq desc limit ${limit}`
  return rows.map(({ id }) => id).reverse()
}

/** Every archived event that matches, oldest first, from one snapshot. No rule on who may see them is applied. */
export async function* archivedEvents(sql: Sql, filter: EventFilter): AsyncGenerator<NostrEvent[]> {
  const start = startOf(filter, 'archive')
  const values = sql`array(${startValues(sql, start)})`
  const narrowed = {
    id: sql`e.id = any (${values})`,
    address: sql`e.address = any (${values})`,
    author: sql`e.pubkey = any (${values})`,
    tag: sql`e.seq in (
      select seq from tag_index where tag = any (${values})
      union all select seq from list_index where tags && ${values}
      union all select seq from events where replaced and address is not null)`,
    kind: sql`true`,
    time: sql`true`,
  }[start.index]
  const all = sql`select * from events e where ${narrowed} and ${matchesArchived(sql, filter)}`
  const chosen = filter.limit === undefined ? all : sql`${all} order by created_at desc, id limit ${filter.limit}`
  const query = sql<EventRow[]>`select ${eventFields(sql)} from (${chosen}) e order by e.created_at, e.id`
  for await (const rows of query.cursor(200)) yield rows.map(rowToEvent)
}
