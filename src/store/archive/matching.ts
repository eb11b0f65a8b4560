// The rows that match a filter, by the index that query-plan.ts chose. They come from streams, each of which an index
// gives newest first: one for each author and kind, for each tag and kind, or for each kind.
import type postgres from 'postgres'
import type { EventFilter } from '../../nostr/filter.js'
import { storableText } from '../../verifier/event-columns.js'
import type { Sql } from '../database.js'
import { tagHash } from '../publishing/outbox.js'
import { decoded, matchesArchived, matchesOwn } from './filter-sql.js'
import { mayBeList, type Start, startOf, stepsOverKinds, streamCount } from './query-plan.js'
import { type Audience, isOwnVisible, isVisible } from './visibility.js'

type Fragment = postgres.Fragment

export interface Search {
  filter: EventFilter
  audience: Audience
  /** The most rows to take from one stream, but for those of its last second. */
  each: number
  /** Leaves out what is older than so many index entries of all streams together. See `floorOf`. */
  depth?: number
  /** A count takes the tag index at its word, and so unpacks no follow list. Its hashes have 64 bits. */
  trustsIndex?: boolean
}

/** A select of one column, `value`. */
export function startValues(sql: Sql, start: Start): Fragment {
  if (start.index === 'time') return sql`select 0 as value`
  if (start.index === 'kind') return sql`select unnest(${start.values}::integer[]) as value`
  if (start.index !== 'tag') return decoded(sql, start.values)
  return sql`select tag_key(${start.letter}, unnest(${start.values.map(storableText)}::text[])) as value`
}

/**
 * The entries of one index under `stream.value`, with that as `lead`. `= any` keeps `lead` in the order, which only the
 * intended index provides without a sort.
 */
function under(sql: Sql, { index }: Start): Fragment {
  if (index === 'tag') return sql`select tag as lead, * from tag_index where tag = any (array[stream.value])`
  const column = index === 'author' ? sql`pubkey` : sql`kind`
  return sql`select ${column} as lead, ctid, * from events where ${column} = any (array[stream.value]) and not replaced`
}

/** One stream from `since` on, newest first. `offset 0` keeps the caller's conditions out of the choice of index. */
function entries(sql: Sql, start: Start, since: Fragment, until: number): Fragment {
  return sql`${under(sql, start)} ${start.index === 'kind' ? sql`` : sql`and kind = stream.kind`}
    and created_at between ${since} and ${until} order by lead desc, created_at desc offset 0`
}

/** Rows of (value, kind): the filter's kinds, or else those that the index has under each value. */
function streams(sql: Sql, start: Start, filter: EventFilter): Fragment {
  const values = startValues(sql, start)
  if (start.index !== 'tag' && start.index !== 'author') return sql`select value, 0 as kind from (${values}) stream`
  const kinds = filter.kinds && sql`${[...filter.kinds]}::integer[]`
  if (kinds && !stepsOverKinds(filter)) return sql`select value, unnest(${kinds}) as kind from (${values}) stream`
  return sql`
    select value, kind from (${values}) stream, lateral (
      with recursive seen (kind) as (
        select -1 union all
        select next.kind from seen, lateral (${under(sql, start)} and kind > seen.kind order by lead, kind limit 1) next
      ) select kind from seen where ${kinds ? sql`kind = any (${kinds})` : sql`kind >= 0`} offset 0) kinds`
}

/**
 * A feed of 300 authors would read a page of each. The indexes alone tell how far back one page of all can reach: to the
 * date of their `depth` newest entries. A few entries of each stream show which streams to look at for that, and how far.
 * Defines `heads (value, kind, newest)` and `floor (at)`, which is null if there are fewer entries.
 */
function floorOf(sql: Sql, start: Start, filter: EventFilter, depth: number): Fragment {
  const newest = (since: Fragment, count: number): Fragment =>
    sql`select created_at from (${entries(sql, start, since, filter.until)}) e limit ${count}`
  const few = Math.min(depth, Math.ceil((2 * depth) / streamCount(start, filter)))
  const since = sql`coalesce((select created_at from sample offset ${depth - 1} limit 1), ${filter.since})`
  return sql`
    sample as materialized (
      select * from (${streams(sql, start, filter)}) stream, lateral (${newest(sql`${filter.since}`, few)}) e
      order by created_at desc fetch first (${depth}::bigint) rows with ties
    ), heads as materialized (
      select value, kind, max(created_at) as newest from sample group by 1, 2
    ), floor as materialized (
      select (
        select created_at from heads stream, lateral (${newest(since, depth)}) e
        order by created_at desc offset ${depth - 1} limit 1) as at)`
}

/** Exactly the order of the index, so that the scan stops early. Its last second comes whole, to be sorted by id later. */
const first = (sql: Sql, each: number, hasLead: boolean): Fragment =>
  sql`order by ${hasLead ? sql`e.lead desc,` : sql``} e.created_at desc fetch first (${each}::bigint) rows with ties`

function archived(sql: Sql, { filter, audience, each, depth, trustsIndex }: Search, since: Fragment): Fragment {
  const start = startOf(filter, 'archive')
  const { index } = start
  const tags = [...filter.tags].filter(([letter]) => !(trustsIndex && start.index === 'tag' && start.letter === letter))
  const rest = {
    ...filter,
    ids: undefined,
    authors: index === 'author' ? undefined : filter.authors,
    tags: new Map(tags),
  }
  const passing = (rows: Fragment): Fragment => sql`
    select e.created_at, e.id, e.size + 350 as bytes, e.seq, e.ctid as place, null as json from (${rows}) e
    where ${matchesArchived(sql, rest)} and ${isVisible(sql, audience)}`
  const inRange = sql`created_at between ${since} and ${filter.until}`
  const withEvents = (rows: Fragment): Fragment => sql`
    select t.lead, t.created_at, found.* from (${rows}) t, lateral (
      select ctid, seq, id, pubkey, kind, tags, size, address, expires_at, protected, replaced
      from events where seq = t.seq offset 0) found
    order by t.lead desc, t.created_at desc offset 0`

  if (index === 'time') {
    const rows = sql`select ctid, * from events where ${inRange} order by created_at desc offset 0`
    return sql`(${passing(rows)} ${first(sql, each, false)})`
  }
  let stream: Fragment
  if (index === 'id')
    stream = sql`${passing(sql`select ctid, * from events where id = stream.value offset 0`)} offset 0`
  else if (index === 'address') {
    const newest = sql`select address as lead, ctid, * from events where address = any (array[stream.value])
      order by lead desc, created_at desc fetch first 1 rows with ties`
    stream = sql`${passing(newest)} offset 0`
  } else {
    const rows = entries(sql, start, since, filter.until)
    stream = sql`${passing(index === 'tag' ? withEvents(rows) : rows)} ${first(sql, each, true)}`
  }
  const from = depth ? sql`select * from heads where newest >= ${since}` : streams(sql, start, filter)
  const found = sql`select e.* from (${from}) stream, lateral (${stream}) e`
  if (index !== 'tag' || !mayBeList(filter)) return found

  const lists = sql`
    select * from (
      select 0 as lead, seq, created_at, kind from list_index where tags && array(${startValues(sql, start)}) offset 0
    ) t where ${inRange} ${filter.kinds ? sql`and kind = any (${[...filter.kinds]}::integer[])` : sql``}
    order by lead desc, created_at desc offset 0`
  return sql`${found} union all (${passing(withEvents(lists))} ${first(sql, each, true)})`
}

function own(sql: Sql, { filter, audience, each }: Search, since: Fragment): Fragment {
  const start = startOf(filter, 'own')
  const { index } = start
  const inRange = sql`created_at between ${since} and ${filter.until}`
  // The keys of most filters have no own event, and then there is no need to read any.
  const byOwnKey =
    filter.authors && (index === 'kind' || index === 'time')
      ? sql`exists (select from own_events where pubkey = any (array(${decoded(sql, filter.authors)})))`
      : sql`true`
  const passing = (rows: Fragment): Fragment => sql`
    select e.created_at, e.id, octet_length(e.json), null::bigint, null::tid, e.json from (${rows} offset 0) e
    where e.created_at >= ${since} and ${matchesOwn(sql, { ...filter, ids: undefined })} and ${isOwnVisible(sql, audience)}`

  if (start.index === 'tag') {
    const hashes = start.values.map((value) => tagHash(start.letter, value))
    return passing(sql`select * from own_events where tag_hashes && ${hashes}::text[]`)
  }
  if (index === 'id' || index === 'address') {
    return passing(sql`select * from own_events where ${sql(index)} = any (array(${startValues(sql, start)}))`)
  }
  const rows =
    index === 'time'
      ? sql`select * from own_events where ${inRange} order by created_at desc`
      : sql`select kind as lead, * from own_events where kind = any (array[stream.value]) and ${inRange}
          order by lead desc, created_at desc`
  return sql`select e.* from (${startValues(sql, start)}) stream,
    lateral (${passing(rows)} ${first(sql, each, index === 'kind')}) e where ${byOwnKey}`
}

/**
 * `rows` selects (created_at, id, bytes, seq, place, json), in no order and with repeats. An archived event has `seq` and
 * `place`, its ctid; an own one has `json`. With a `depth`, it needs `prelude` before it, and `floor` is where it stopped.
 */
export function matching(sql: Sql, search: Search): { prelude: Fragment; floor: Fragment; rows: Fragment } {
  const { filter, depth } = search
  const floor = depth ? sql`(select at from floor)` : sql`null::bigint`
  const since = depth ? sql`coalesce(${floor}, ${filter.since})` : sql`${filter.since}`
  return {
    prelude: depth ? sql`with ${floorOf(sql, startOf(filter, 'archive'), filter, depth)}` : sql``,
    floor,
    rows: sql`${archived(sql, search, since)} union all ${own(sql, search, since)}`,
  }
}
