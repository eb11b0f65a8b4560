// The archive's indexes as streams that each come newest first: one for each author and kind, for each tag and kind, or
// for each kind.
import type postgres from 'postgres'
import type { EventFilter } from '../../nostr/filter.js'
import { storableText } from '../../verifier/event-columns.js'
import type { Sql } from '../database.js'
import { decoded } from './filter-sql.js'
import { type Reach, type Start, startOf, stepsOverKinds, streamCount } from './query-plan.js'

type Fragment = postgres.Fragment

/** How many of the archive's newest events are read for each one that is wanted, at least, and to see if that pays. */
const SKIM = { forEach: 16, least: 4000, glance: 48 }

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
export function entries(sql: Sql, start: Start, since: Fragment, until: number): Fragment {
  return sql`${under(sql, start)} ${start.index === 'kind' ? sql`` : sql`and kind = stream.kind`}
    and created_at between ${since} and ${until} order by lead desc, created_at desc offset 0`
}

/** Authors' events of some kinds, by one scan for each kind. It costs a fifth of a look at each stream, but has no order. */
export function across(sql: Sql, authors: Iterable<string>, kinds: Iterable<number>, within: Fragment): Fragment {
  return sql`
    select e.* from unnest(${[...kinds]}::integer[]) wanted (kind), lateral (
      select ctid, * from events
      where pubkey = any (array(${decoded(sql, authors)})) and not replaced and kind = wanted.kind and ${within}
      order by pubkey offset 0) e`
}

/** Rows of (value, kind): the filter's kinds, or else those that the index has under each value, with their `newest` date. */
export function streams(sql: Sql, start: Start, filter: EventFilter): Fragment {
  const values = startValues(sql, start)
  if (start.index !== 'tag' && start.index !== 'author') return sql`select value, 0 as kind from (${values}) stream`
  const kinds = filter.kinds && sql`${[...filter.kinds]}::integer[]`
  if (kinds && !stepsOverKinds(filter)) return sql`select value, unnest(${kinds}) as kind from (${values}) stream`
  return sql`
    select value, kind, newest from (${values}) stream, lateral (
      with recursive seen (kind, newest) as (
        select 2147483647, null::bigint union all
        select next.kind, next.created_at from seen, lateral (
          ${under(sql, start)} and kind < seen.kind order by lead desc, kind desc, created_at desc limit 1) next
      ) select * from seen where newest >= ${filter.since} ${kinds ? sql`and kind = any (${kinds})` : sql``} offset 0) kinds`
}

/**
 * A feed of 300 authors would read a page of each. The indexes alone tell how far back one page of all can reach: to the
 * date of their `depth` newest entries. A few entries of each stream show which streams to look at for that, and how far.
 * Defines `deep_heads` and `deep_floor`.
 */
function floorOf(sql: Sql, start: Start, filter: EventFilter, depth: number): Fragment {
  const newest = (since: Fragment, count: number): Fragment =>
    sql`select created_at from (${entries(sql, start, since, filter.until)}) e limit ${count}`
  const few = Math.min(depth, Math.ceil((2 * depth) / streamCount(start, filter)))
  const since = sql`coalesce((select created_at from sample offset ${depth - 1} limit 1), ${filter.since})`
  const all = streams(sql, start, filter)
  const likely =
    start.index !== 'kind' && stepsOverKinds(filter)
      ? sql`select value, kind from (
          select *, rank() over (partition by newest > ${filter.until} order by newest desc) from (${all}) stream
        ) stream where newest > ${filter.until} or rank <= ${depth}`
      : all
  return sql`
    sample as materialized (
      select * from (${likely}) stream, lateral (${newest(sql`${filter.since}`, few)}) e
      order by created_at desc fetch first (${depth}::bigint) rows with ties
    ), deep_heads as materialized (
      select value, kind, max(created_at) as newest from sample group by 1, 2
    ), deep_floor as materialized (
      select (
        select created_at from deep_heads stream, lateral (${newest(since, depth)}) e
        order by created_at desc offset ${depth - 1} limit 1) as at)`
}

/**
 * As `floorOf`, for a long list of authors, at a fraction of the cost. An eighth of them show about how far back the page
 * reaches, and all entries since then are read. If they are too many, the floor is put above everything.
 */
function guessedFloorOf(sql: Sql, authors: string[], filter: EventFilter, depth: number): Fragment {
  const some: Start = { index: 'author', values: authors.filter((_, index) => index % 8 === 0) }
  const most = 30 * depth
  const within = sql`created_at between coalesce((select at from guess), ${filter.since}) and ${filter.until}`
  return sql`
    guess as materialized (
      select created_at as at from (${streams(sql, some, filter)}) stream, lateral (
        select created_at from (${entries(sql, some, sql`${filter.since}`, filter.until)}) e
        limit ${Math.ceil(depth / some.values.length)}) e
      order by created_at desc offset ${Math.floor(depth / 4)} limit 1
    ), recent as materialized (
      select pubkey as value, kind, created_at from (${across(sql, authors, filter.kinds ?? [], within)}) e limit ${most}
    ), deep_floor as materialized (
      select case when (select count(*) from recent) = ${most} then ${filter.until}::bigint + 1 else coalesce(
        (select created_at from recent order by created_at desc offset ${depth - 1} limit 1), (select at from guess)
      ) end as at
    ), deep_heads as materialized (
      select value, kind, max(created_at) as newest from recent
      where created_at >= coalesce((select at from deep_floor), 0) group by 1, 2)`
}

/**
 * Defines `skimmed`: the newest `depth` entries of the filter's authors, or fewer if they are not among the archive's very
 * newest events. Where the streams are cheap to ask, it is given up after a glance that shows few of them.
 */
function skimmedOf(sql: Sql, authors: string[], filter: EventFilter, depth: number): Fragment {
  const among = (count: Fragment): Fragment => sql`
    select pubkey as value, kind, created_at from (
      select pubkey, kind, created_at, replaced from events where created_at between ${filter.since} and ${filter.until}
      order by created_at desc fetch first (${count}) rows with ties) e
    where not replaced ${filter.kinds ? sql`and kind = any (${[...filter.kinds]}::integer[])` : sql``}
      and (pubkey in (select value from wanted)) is true`
  const count = stepsOverKinds(filter)
    ? sql`${Math.max(SKIM.least, SKIM.forEach * depth)}::bigint`
    : sql`select case when count(*) * ${SKIM.forEach} > ${SKIM.glance} then ${SKIM.forEach * depth}::bigint else 0 end
        from (${among(sql`${SKIM.glance}::bigint`)}) glance`
  return sql`
    wanted as materialized (${decoded(sql, authors)}), skimmed as materialized (
      ${among(count)} order by created_at desc fetch first (${depth}::bigint) rows with ties)`
}

/**
 * For a `with`: `floor (at)`, the date that a page goes back to, which is null if there are too few entries; and
 * `heads (value, kind, newest)`, the streams that have entries since then. PostgreSQL runs only the parts that it needs.
 */
export function floorFor(sql: Sql, filter: EventFilter, { depth, isGuessed, isSkimmed }: Reach): Fragment {
  const start = startOf(filter, 'archive')
  const authors = start.index === 'author' ? start.values : []
  const deep = isGuessed ? guessedFloorOf(sql, authors, filter, depth) : floorOf(sql, start, filter, depth)
  if (!isSkimmed) return sql`${deep}, floor as (select * from deep_floor), heads as (select * from deep_heads)`
  return sql`${deep}, ${skimmedOf(sql, authors, filter, depth)},
    skim as materialized (select count(*) >= ${depth} as is_enough, min(created_at) as at from skimmed),
    floor as materialized (select case when is_enough then at else (select at from deep_floor) end as at from skim),
    heads as (
      select value, kind, max(created_at) as newest from skimmed where (select is_enough from skim) group by 1, 2
      union all select * from deep_heads where not (select is_enough from skim))`
}
