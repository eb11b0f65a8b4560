// NIP-01 filters over the archive and the bot's own events together.
import type postgres from 'postgres'
import type { NostrEvent } from '../../nostr/event.js'
import type { EventFilter } from '../../nostr/filter.js'
import { now } from '../../runtime/clock.js'
import { storableText } from '../../verifier/event-columns.js'
import { connect, type Sql } from '../database.js'
import { tagHash } from '../publishing/outbox.js'
import { type EventRow, eventFields, rowToEvent } from './events.js'
import { type Start, startOf } from './query-plan.js'
import { type Audience, isVisible, PRIVATE_KINDS } from './visibility.js'

type Fragment = postgres.Fragment

export interface EventKey {
  id: string
  createdAt: number
  isOwn: boolean
  /** About the size of its JSON. */
  bytes: number
}

/** Connections for these queries: they cannot crowd out the jobs', they use indexes, and they end in time. */
export function connectReader(url: string, connections: number, timeoutMs: number): postgres.Sql {
  const settings = new URLSearchParams({
    statement_timeout: String(timeoutMs),
    enable_seqscan: 'off',
    enable_sort: 'off',
    plan_cache_mode: 'force_generic_plan',
    max_parallel_workers_per_gather: '0',
    jit: 'off',
  })
  return connect(`${url}${url.includes('?') ? '&' : '?'}${settings}`, connections)
}

const bytes = (sql: Sql, hex: Iterable<string>): Fragment =>
  sql`array(select decode(hex, 'hex') from unnest(${[...hex]}::text[]) hex)`

function matchesColumns(sql: Sql, { ids, authors, kinds, since, until }: EventFilter): Fragment {
  const among = (hex: Set<string>): Fragment => sql`select decode(hex, 'hex') from unnest(${[...hex]}::text[]) hex`
  return sql`e.created_at between ${since} and ${until}
    ${kinds ? sql`and e.kind = any (${[...kinds]}::integer[])` : sql``}
    ${authors ? sql`and (e.pubkey in (${among(authors)})) is true` : sql``}
    ${ids ? sql`and (e.id in (${among(ids)})) is true` : sql``}`
}

/** The tag index holds hashes, so the event's own tags have the last word. */
function matchesArchived(sql: Sql, filter: EventFilter): Fragment {
  if (filter.tags.size === 0) return matchesColumns(sql, filter)
  const wanted = [...filter.tags].map(([letter, values]) => [
    letter,
    Object.fromEntries([...values].map((value) => [storableText(value), 1])),
  ])
  return sql`${matchesColumns(sql, filter)} and not exists (
    select from jsonb_each((select ${JSON.stringify(Object.fromEntries(wanted))}::text::jsonb)) wanted where not exists (
      select from jsonb_array_elements(e.tags) tag where tag ->> 0 = wanted.key and wanted.value ? (tag ->> 1)) offset 0)`
}

/** The bot's direct messages go only to their readers. */
function matchesOwn(sql: Sql, filter: EventFilter, { pubkeys }: Audience): Fragment {
  const readers = pubkeys.map((pubkey) => tagHash('p', pubkey))
  const wanted = [...filter.tags].map(([letter, values]) =>
    Object.fromEntries([...values].map((value) => [tagHash(letter, value), 1])),
  )
  return sql`${matchesColumns(sql, filter)} and not exists (
      select from jsonb_array_elements((select ${JSON.stringify(wanted)}::text::jsonb)) wanted
      where not wanted ?| e.tag_hashes offset 0)
    and (e.kind <> all (${PRIVATE_KINDS}::integer[]) or (e.tag_hashes && ${readers}::text[]) is true)
    and (e.expires_at is null or e.expires_at > ${now()})
    and not exists (
      select from events newer where newer.address = e.address and newer.created_at >= e.created_at
        and (newer.created_at > e.created_at or newer.id < e.id) offset 0)`
}

function startValues(sql: Sql, start: Start): Fragment {
  if (start.index === 'time') return sql`array[0]`
  if (start.index === 'kind') return sql`${start.values}::integer[]`
  if (start.index !== 'tag') return bytes(sql, start.values)
  return sql`array(select tag_key(${start.letter}, given) from unnest(${start.values.map(storableText)}::text[]) given)`
}

/**
 * The rows of `table` for one `start.value`, newest first, with that value as `lead`. `= any` keeps `lead` in the order,
 * which only the intended index provides without a sort; `offset 0` keeps the other conditions out of that choice.
 */
function candidates(sql: Sql, table: string, { index }: Start, { since, until }: EventFilter): Fragment {
  if (index === 'id') return sql`select * from ${sql(table)} where id = start.value offset 0`
  const inRange = sql`created_at between ${since} and ${until}`
  if (index === 'time') return sql`select * from ${sql(table)} where ${inRange} order by created_at desc offset 0`
  const newest = sql`${inRange} order by lead desc, created_at desc offset 0`
  if (index === 'tag') {
    return sql`
      select t.lead, t.created_at, found.* from (
        select tag as lead, * from tag_index where tag = any (array[start.value]) and kind = start.kind and ${newest}
      ) t, lateral (${eventAt(sql)}) found
      order by t.lead desc, t.created_at desc offset 0`
  }
  const column = sql(index === 'author' ? 'pubkey' : index)
  const narrowed = sql`and not replaced ${index === 'author' ? sql`and kind = start.kind` : sql``}`
  return sql`select ${column} as lead, * from ${sql(table)}
    where ${column} = any (array[start.value]) ${table === 'events' && index !== 'address' ? narrowed : sql``} and ${newest}`
}

const eventAt = (sql: Sql): Fragment =>
  sql`select id, pubkey, kind, tags, size, address, expires_at, protected, replaced from events where seq = t.seq offset 0`

/** The values to start from, each with every kind that it is looked up under: the filter's, or all that it has. */
function starts(sql: Sql, start: Start, { kinds }: EventFilter): Fragment {
  const values = sql`unnest(${startValues(sql, start)}) given (value)`
  if (start.index !== 'tag' && start.index !== 'author') return sql`(select value from ${values})`
  if (kinds) return sql`(select value, kind from ${values}, unnest(${[...kinds]}::integer[]) kind)`
  const [rows, lead] =
    start.index === 'tag' ? [sql`tag_index where`, sql`tag`] : [sql`events where not replaced and`, sql`pubkey`]
  return sql`(
    select value, kind from ${values}, lateral (
      with recursive seen (kind) as (
        select -1 union all
        select (
          select kind from ${rows} ${lead} = any (array[given.value]) and kind > seen.kind order by ${lead}, kind limit 1
        ) from seen where kind is not null
      ) select kind from seen where kind >= 0) kinds)`
}

/** Rows of (created_at, id, own, bytes), in no order and with repeats: the newest `each` for every value started from. */
function matching(sql: Sql, filter: EventFilter, audience: Audience, each: number): Fragment {
  const [archived, own] = [startOf(filter, 'archive'), startOf(filter, 'own')]
  const ownRows =
    own.index === 'tag'
      ? sql`(
          select * from own_events
          where tag_hashes && ${own.values.map((value) => tagHash(own.letter, value))}::text[] offset 0) e`
      : sql`(${candidates(sql, 'own_events', own, filter)}) e`
  const byOwnKey =
    filter.authors && sql`exists (select from own_events where pubkey = any (${bytes(sql, filter.authors)}))`
  // Exactly the order of the index, so that the scan stops early. Its last second comes whole, to be sorted by id later.
  const newest = (hasLead: boolean): Fragment =>
    sql`order by ${hasLead ? sql`e.lead desc,` : sql``} e.created_at desc fetch first (${each}::bigint) rows with ties`
  return sql`
    ${
      archived.index === 'tag'
        ? sql`
          select e.* from (
            select t.created_at, found.* from list_index t, lateral (${eventAt(sql)}) found
            where t.tags && ${startValues(sql, archived)} offset 0) t,
          lateral (
            select e.created_at, e.id, false as own, e.size + 350 as bytes from (select t.*) e
            where ${matchesArchived(sql, filter)} and ${isVisible(sql, audience)}) e
          union all`
        : sql``
    }
    select e.* from ${starts(sql, archived, filter)} start, lateral (
      select e.created_at, e.id, false as own, e.size + 350 as bytes
      from (${candidates(sql, 'events', archived, filter)}) e
      where ${matchesArchived(sql, filter)} and ${isVisible(sql, audience)}
      ${newest(archived.index !== 'id' && archived.index !== 'time')}
    ) e
    union all
    select e.* from unnest(${own.index === 'tag' ? sql`array[0]` : startValues(sql, own)}) start (value), lateral (
      select e.created_at, e.id, true, octet_length(e.json) from ${ownRows}
      where ${byOwnKey ?? sql`true`} and ${matchesOwn(sql, filter, audience)}
      ${newest(own.index === 'kind')}
    ) e`
}

/** The newest `limit` events that match and that the audience may see; within one second, the lowest id first. */
export async function newestKeys(
  sql: Sql,
  filter: EventFilter,
  audience: Audience,
  limit: number,
): Promise<EventKey[]> {
  const newest = (within: EventFilter, each: number): Promise<EventKey[]> => sql<EventKey[]>`
    select encode(id, 'hex') as id, created_at as "createdAt", bool_or(own) as "isOwn", max(bytes) as bytes
    from (${matching(sql, within, audience, each)}) e
    group by e.created_at, e.id order by e.created_at desc, e.id limit ${limit}`

  // A feed of 500 authors would read `limit` events of each. A few of each show how far back the page can reach.
  const { index, values } = startOf(filter, 'archive')
  if (values.length < 8 || limit < 8 || index === 'id' || index === 'address') return newest(filter, limit)
  const sample = await newest(filter, Math.ceil((2 * limit) / values.length))
  return newest({ ...filter, since: sample[limit - 1]?.createdAt ?? filter.since }, limit)
}

/** The number of distinct events that match any of the filters; exact up to `most`, and otherwise some larger number. */
export async function countEvents(sql: Sql, filters: EventFilter[], audience: Audience, most: number): Promise<number> {
  const all = filters
    .map((filter) => matching(sql, filter, audience, most + 1))
    .reduce((before, next) => sql`${before} union all ${next}`)
  const [{ count }] = await sql<[{ count: number }]>`select count(*) from (select distinct id from (${all}) e) e`
  return count
}

/** Time and id of each matching event, as NIP-77 orders them. Undefined if there are more than `most`. */
export async function packedItems(
  sql: Sql,
  filter: EventFilter,
  audience: Audience,
  most: number,
): Promise<Buffer | undefined> {
  const limit = Math.min(filter.limit ?? Infinity, most + 1)
  const parts = await sql<{ count: number; items: Buffer }[]>`
    select count(*), string_agg(int8send(created_at) || id, '' order by created_at, id) as items from (
      select *, (row_number() over (order by created_at, id) - 1) / 20000 as part from (
        select distinct created_at, id from (${matching(sql, filter, audience, limit)}) e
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
    >`select ${eventFields(sql)} from events e where e.id = any (${bytes(sql, archived)})`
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
  const values = startValues(sql, start)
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
