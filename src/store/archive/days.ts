// Public events by day and kind, counted as they arrive, and kept when they go.
import * as wellKnown from 'nostr-tools/kinds'
import type postgres from 'postgres'
import { DAY, now } from '../../runtime/clock.js'
import type { ArchiveDay } from '../../shapes/archive-days.js'
import type { Sql } from '../database.js'
import { isVisible, STRANGER } from './visibility.js'

/** Each count writes their sketches anew, so they are vacuumed with the archive. */
export const DAY_TABLES = ['archive_days', 'archive_kinds']

const BATCH = 10_000
/** Rows last for ever, and any date and kind can be signed. Nostr is no older than this. */
const FIRST_DAY = Date.UTC(2020, 0) / 1000
/** Of one day, besides well-known ones. */
const MOST_KINDS = 200
const OTHER_KINDS = -1
const WELL_KNOWN = Object.values(wellKnown).filter((kind) => typeof kind === 'number')

const dayOf = (sql: Sql): postgres.Fragment => sql`e.created_at / 86400 * 86400`

/** Counts the next events in order of arrival, and says whether there are more. */
export async function countSome(sql: postgres.Sql): Promise<boolean> {
  if ((await sql`select from events where seq > (select seq from archive_count) limit 1`).length === 0) return false
  const hashOf = (column: string): postgres.Fragment =>
    sql`(hashtextextended(encode(${sql(column)}, 'hex'), (select salt from archive_count)) & 2147483647)::integer`
  const [, [{ taken }]] = await sql.batch([
    sql`select from archive_count for update`,
    sql<[{ taken: number }]>`
      with arrived as materialized (
        select seq, created_at, ${dayOf(sql)} as day, kind, ${hashOf('id')} as id, ${hashOf('pubkey')} as author,
          created_at between ${FIRST_DAY} and ${now() + DAY} and ${isVisible(sql, { ...STRANGER, oldVersions: 'all' })} as counts
        from (select * from events where seq > (select seq from archive_count) order by seq limit ${BATCH}) e
      ), each_kind as (
        select day, kind, array_agg(id) as ids, array_agg(created_at) as dates, array_agg(author) as authors
        from arrived where counts group by 1, 2
      ), placed as (
        select day, ids, dates, authors, case
          when kind = any (${WELL_KNOWN}::integer[]) or exists (select from archive_kinds k where (k.day, k.kind) = (e.day, e.kind))
            or (select count(*) from archive_kinds k where k.day = e.day) + row_number() over (partition by day order by kind) <= ${MOST_KINDS}
          then kind else ${OTHER_KINDS} end as kind
        from each_kind e
      ), grouped as (
        select p.day, p.kind, count(*) as arrivals, count(*) filter (where date > coalesce(dropped_until, 0)) as firsts,
          array_agg(id) filter (where date > coalesce(dropped_until, 0)) as first_ids, array_agg(id) as ids, array_agg(author) as authors
        from placed p left join archive_kinds using (day, kind), unnest(p.ids, p.dates, p.authors) one (id, date, author) group by 1, 2
      ), by_kind as (
        -- Those that may be returns add as much as they add to the sketch, which for true returns is nothing.
        insert into archive_kinds (day, kind, arrivals, events, id_sketch, author_sketch)
        select day, kind, total, least(total, coalesce(events, 0) + firsts + case when firsts = g.arrivals then 0
            else sketch_size(sketch) - sketch_size(sketch_of(id_sketch || first_ids)) end),
          sketch, sketch_of(author_sketch || g.authors)
        from grouped g left join archive_kinds old using (day, kind),
          lateral (select coalesce(old.arrivals, 0) + g.arrivals as total, sketch_of(id_sketch || ids) as sketch offset 0) sums
        on conflict (day, kind) do update set arrivals = excluded.arrivals, events = excluded.events,
          id_sketch = excluded.id_sketch, author_sketch = excluded.author_sketch
      ), by_day as (
        insert into archive_days as old (day, author_sketch)
        select day, sketch_of(array_agg(author)) from arrived where counts group by 1
        on conflict (day) do update set author_sketch = sketch_of(old.author_sketch || excluded.author_sketch)
      )
      update archive_count set seq = coalesce((select max(seq) from arrived), seq)
      returning (select count(*) from arrived) as taken`,
  ])
  return taken === BATCH
}

/** Before events are dropped: counts them if they are not yet, and notes that their like may come again. */
export async function countLeaving(sql: postgres.Sql, seqs: number[], signal: AbortSignal): Promise<void> {
  const isUncounted = async (): Promise<boolean> =>
    (await sql`select from archive_count where seq < ${Math.max(...seqs)}`).length > 0
  while ((await isUncounted()) && (await countSome(sql))) signal.throwIfAborted()
  await sql.batch([
    sql`select from archive_count for update`,
    sql`
      update archive_kinds k set dropped_until = leaving.until from (
        select ${dayOf(sql)} as day, counted as kind, max(created_at) as until
        from unnest(${`{${seqs.join()}}`}::text::bigint[]) given,
          lateral (select created_at, kind from events where seq = given offset 0) e, unnest(array[kind, ${OTHER_KINDS}]) counted
        group by 1, 2
      ) leaving where (k.day, k.kind) = (leaving.day, leaving.kind) and k.dropped_until < leaving.until`,
  ])
}

/** The newest `limit` days with events that overlap the span, oldest first. */
export async function archiveDays(
  sql: Sql,
  { since, until, limit }: { since: number; until: number; limit: number },
): Promise<ArchiveDay[]> {
  const days = await sql<ArchiveDay[]>`
    select day, events, least(authors, events) as authors, kinds
    from (select day, authors from archive_days where day > ${since - DAY} and day <= ${until} order by day desc limit ${limit}) d,
      lateral (
        select sum(events)::bigint as events, json_agg(
          json_build_object('kind', nullif(kind, ${OTHER_KINDS}), 'events', events, 'authors', least(authors, events))
          order by events desc, kind) as kinds
        from archive_kinds k where k.day = d.day
      ) k order by day`
  return [...days]
}

/** At most so many events have yet to be counted. */
export async function uncounted(sql: Sql): Promise<number> {
  const [{ count }] = await sql<[{ count: number }]>`
    select greatest(0, (select max(seq) from events) - seq) as count from archive_count`
  return count
}
