// How far each ranked person's events have been read on each of their relays.
import type { Span } from '../../nostr/spans.js'
import { now } from '../../runtime/clock.js'
import { decoded } from '../archive/filter-sql.js'
import type { Sql } from '../database.js'

/** People on one relay whose readings have come equally far, and so can be asked for together. */
export interface DueReading {
  url: string
  /** The best ranked first. */
  authors: string[]
  read: Span[]
  /** Turns in a row that left something unread. */
  tries: number
}

/** People within so many ranks of the best who is due are read before all others. */
const RANKS_AT_ONCE = 10

/** Sets the relays on which each of these people is to be read. Those that stay keep their progress. */
export async function planReadings(sql: Sql, relays: Map<string, string[]>): Promise<void> {
  const pairs = [...relays].flatMap(([author, urls]) => urls.map((url) => ({ author, url })))
  await sql`
    with given as (
      select decode(author, 'hex') as pubkey, url
      from json_to_recordset(${JSON.stringify(pairs)}::text::json) pair (author text, url text)
    ), unlisted as (
      delete from people_readings
      where pubkey = any (array(${decoded(sql, relays.keys())})) and (pubkey, url) not in (select * from given)
    )
    insert into people_readings as old (pubkey, url, rank) select pubkey, url, rank from given join people using (pubkey)
    on conflict (pubkey, url) do update set rank = excluded.rank where old.rank <> excluded.rank`
}

/** Of the `limit` best readings that are due. `wholly` are relays that the loop still reads in full, which need none. */
export async function dueReadings(sql: Sql, wholly: string[], limit: number): Promise<DueReading[]> {
  const rows = await sql<DueReading[]>`
    with due as (
      select * from people_readings where due_at <= ${now()} and url not in (
        select unnest(${wholly}::text[]) except select url from archive_relays where not isempty(unwanted))
      order by rank desc limit ${limit}
    )
    select url, array_agg(encode(pubkey, 'hex') order by rank desc) as authors, tries::integer, (
      select coalesce(json_agg(json_build_object('since', lower(span), 'until', upper(span) - 1)), '[]') from unnest(read) span
    ) as read
    from due where rank > (select max(rank) from due) - ${RANKS_AT_ONCE}
    group by url, due.read, tries order by max(rank) desc, url`
  return [...rows]
}

/** `rest` is in seconds. */
export async function endReading(sql: Sql, { url, authors, read, tries }: DueReading, rest: number): Promise<void> {
  const ranges = `{${read.map(({ since, until }) => `[${since},${until}]`).join()}}`
  await sql`
    update people_readings set read = ${ranges}::text::int8multirange, tries = ${tries}, due_at = ${now() + rest}
    where url = ${url} and pubkey = any (array(${decoded(sql, authors)}))`
}
