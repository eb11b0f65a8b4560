// The rows that match a filter, from the archive and the bot's own events, by the indexes that query-plan.ts chose.
import type postgres from 'postgres'
import type { EventFilter } from '../../nostr/filter.js'
import type { Sql } from '../database.js'
import { tagHash } from '../publishing/outbox.js'
import { decoded, matchesArchived, matchesOwn } from './filter-sql.js'
import { hasOneEach, manyLists, mayBeList, type Reach, type Start, startOf } from './query-plan.js'
import { across, entries, floorFor, startValues, streams } from './streams.js'
import { isOwnVisible, isVisible, type Viewer } from './visibility.js'

type Fragment = postgres.Fragment

export interface Search {
  filter: EventFilter
  viewer: Viewer
  /** The most rows to take from one stream, but for those of its last second. */
  each: number
  /** Leaves out what lies deeper in the indexes than a page is likely to reach. */
  reach?: Reach
  /** A count takes the tag index at its word, and so unpacks no follow list. Its hashes have 64 bits. */
  trustsIndex?: boolean
}

/** Exactly the order of the index, so that the scan stops early. Its last second comes whole, to be sorted by id later. */
const first = (sql: Sql, each: number, hasLead: boolean): Fragment =>
  sql`order by ${hasLead ? sql`e.lead desc,` : sql``} e.created_at desc fetch first (${each}::bigint) rows with ties`

/** The long lists that have a tag, newest first. Their index has no order, so for a key that most follow it is given up. */
function listsUnder(sql: Sql, start: Start, { kinds }: EventFilter, inRange: Fragment, each: number): Fragment {
  const hasTag = sql`tags && array(${startValues(sql, start)})`
  const ofKind = kinds ? sql`kind = any (${[...kinds]}::integer[])` : sql`true`
  const many = manyLists(each)
  return sql`
    with tagged as materialized (
      select * from (select seq, created_at, kind from list_index where ${hasTag} offset 0) t where ${ofKind} limit ${many}
    )
    select * from (
      (select * from tagged where ${inRange} and (select count(*) from tagged) < ${many} order by created_at desc)
      union all
      (select seq, created_at, kind from (select * from list_index where ${inRange} order by created_at desc offset 0) t
        where ${ofKind} and ${hasTag} and (select count(*) from tagged) = ${many} order by created_at desc)
    ) t order by created_at desc offset 0`
}

function archived(sql: Sql, { filter, viewer, each, reach, trustsIndex }: Search, since: Fragment): Fragment {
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
    where ${matchesArchived(sql, rest)} and ${isVisible(sql, viewer)}`
  const inRange = sql`created_at between ${since} and ${filter.until}`
  const withEvents = (rows: Fragment, hasLead: boolean): Fragment => sql`
    select ${hasLead ? sql`t.lead,` : sql``} t.created_at, found.* from (${rows}) t, lateral (
      select ctid, seq, id, pubkey, kind, tags, size, address, expires_at, protected, replaced, readers
      from events where seq = t.seq offset 0) found
    order by ${hasLead ? sql`t.lead desc,` : sql``} t.created_at desc offset 0`

  if (index === 'time') {
    const rows = sql`select ctid, * from events where ${inRange} order by created_at desc offset 0`
    return sql`(${passing(rows)} ${first(sql, each, false)})`
  }
  if (start.index === 'author' && hasOneEach(filter))
    return passing(across(sql, start.values, filter.kinds ?? [], inRange))
  let stream: Fragment
  if (index === 'id')
    stream = sql`${passing(sql`select ctid, * from events where id = stream.value offset 0`)} offset 0`
  else if (index === 'address') {
    const newest = sql`select address as lead, ctid, * from events where address = any (array[stream.value])
      order by lead desc, created_at desc fetch first 1 rows with ties`
    stream = sql`${passing(newest)} offset 0`
  } else {
    const rows = entries(sql, start, since, filter.until)
    stream = sql`${passing(index === 'tag' ? withEvents(rows, true) : rows)} ${first(sql, each, true)}`
  }
  const from = reach ? sql`select * from heads where newest >= ${since}` : streams(sql, start, filter)
  const found = sql`select e.* from (${from}) stream, lateral (${stream}) e`
  if (index !== 'tag' || !mayBeList(filter)) return found

  const lists = listsUnder(sql, start, filter, inRange, each)
  return sql`${found} union all (${passing(withEvents(lists, false))} ${first(sql, each, false)})`
}

function own(sql: Sql, { filter, viewer, each }: Search, since: Fragment): Fragment {
  const start = startOf(filter, 'own')
  const { index } = start
  const inRange = sql`created_at between ${since} and ${filter.until}`
  // The kinds or keys of most filters have no own event, and then there is no need to read any.
  const hasOwnKind = filter.kinds
    ? sql`exists (select from own_events where kind = any (${[...filter.kinds]}::integer[]))`
    : sql`true`
  const byOwnKey =
    filter.authors && (index === 'kind' || index === 'time')
      ? sql`${hasOwnKind} and exists (select from own_events where pubkey = any (array(${decoded(sql, filter.authors)})))`
      : sql`true`
  const passing = (rows: Fragment): Fragment => sql`
    select e.created_at, e.id, octet_length(e.json), null::bigint, null::tid, e.json from (${rows} offset 0) e
    where e.created_at >= ${since} and ${matchesOwn(sql, { ...filter, ids: undefined })} and ${isOwnVisible(sql, viewer)}`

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
 * `place`, its ctid; an own one has `json`. With a `reach`, it needs `prelude` before it, and `floor` is where it stopped.
 */
export function matching(sql: Sql, search: Search): { prelude: Fragment; floor: Fragment; rows: Fragment } {
  const { filter, reach } = search
  const floor = reach ? sql`(select at from floor)` : sql`null::bigint`
  const since = reach ? sql`coalesce(${floor}, ${filter.since})` : sql`${filter.since}`
  return {
    prelude: reach ? sql`with ${floorFor(sql, filter, reach)}` : sql``,
    floor,
    rows: sql`${archived(sql, search, since)} union all ${own(sql, search, since)}`,
  }
}
