// The tables of the search index.
import type postgres from 'postgres'
import { SEARCHED_KINDS } from '../../nostr/search/document.js'
import type { Sql } from '../database.js'
import { gapsOf, type SeqRange, type Sized } from './layout.js'
import type { PostingPage } from './postings.js'

/** What a row takes besides its bytes, with its index entry and its share of a page's spare room. */
const ROW_BYTES = 140

interface Summary extends Omit<Sized, 'first' | 'last'> {
  oldest: number
  newest: number
  freshest: number
  kinds: number[]
  kindEnds: number[]
}

export interface Segment extends Summary, SeqRange {
  id: number
}

export interface SegmentContent extends Summary {
  entryPages: Buffer[]
  postingPages: PostingPage[]
}

export interface IndexState {
  /** In the order of `seq`. */
  segments: Segment[]
  /** The `seq` of the last event. */
  head: number
  /** What is not indexed, the latest first. */
  gaps: SeqRange[]
}

/** One text is far cheaper to send than an array. */
export const numbers = (sql: Sql, values: number[]): postgres.Fragment => sql`${`{${values.join()}}`}::text::bigint[]`

export async function readIndex(sql: Sql): Promise<IndexState> {
  const [rows, [{ head }]] = await Promise.all([
    sql<Segment[]>`
      select id, first_seq as first, last_seq as last, oldest, newest, freshest, entries, postings, kinds,
        kind_ends as "kindEnds"
      from search_segments`,
    sql<[{ head: number }]>`select coalesce(max(seq), 0) as head from events`,
  ])
  const segments = [...rows].sort((a, b) => a.first - b.first)
  return { segments, head, gaps: gapsOf(segments, head) }
}

/** The numbers of each kind's entries, from `start` and below `end`. */
export const kindRanges = ({ kinds, kindEnds }: Segment): { kind: number; start: number; end: number }[] =>
  kinds.map((kind, at) => ({ kind, start: kindEnds[at - 1] ?? 0, end: kindEnds[at] as number }))

/** By segment, the page that would hold a key. */
export async function pagesWithKey(sql: Sql, segments: number[], key: number): Promise<Map<number, Buffer>> {
  const rows = await sql<{ id: number; lists: Buffer }[]>`
    select id, lists from unnest(${numbers(sql, segments)}) id, lateral (
      select first_key, lists from search_postings where segment = id and last_key >= ${key} order by last_key limit 1
    ) page where first_key <= ${key}`
  return new Map(rows.map(({ id, lists }) => [id, lists]))
}

/** Pages of entries, in the order asked for. */
export async function entryPages(sql: Sql, segments: number[], pages: number[]): Promise<Buffer[]> {
  const rows = await sql`
    select (select entries from search_entries where segment = id and page = number)
    from unnest(${numbers(sql, segments)}, ${numbers(sql, pages)}) wanted (id, number)`.values()
  return rows.map(([entries]) => entries)
}

export async function allEntryPages(sql: Sql, { id }: Segment): Promise<Buffer[]> {
  return (await sql`select entries from search_entries where segment = ${id} order by page`.values()).flat()
}

export async function allPostingPages(sql: Sql, { id }: Segment): Promise<Buffer[]> {
  return (await sql`select lists from search_postings where segment = ${id}`.values()).flat()
}

export function bytesOf({ entryPages, postingPages }: SegmentContent): number {
  const pages = [...entryPages, ...postingPages.map(({ lists }) => lists)]
  return pages.reduce((sum, page) => sum + page.length + ROW_BYTES, ROW_BYTES)
}

/** Deletes segments, and gives the room of each. */
async function remove(sql: Sql, ids: number[]): Promise<number[]> {
  const rows = await sql`
    with entries as (delete from search_entries where segment = any (${numbers(sql, ids)})),
      postings as (delete from search_postings where segment = any (${numbers(sql, ids)}))
    delete from search_segments where id = any (${numbers(sql, ids)}) returning bytes`.values()
  return rows.flat()
}

/** Last in its transaction, since the archive's writers wait for that row. */
async function account(sql: Sql, added: number, removed: number[]): Promise<void> {
  const freed = removed.reduce((sum, bytes) => sum + bytes, 0)
  await sql`
    update archive_state set bytes = greatest(0, bytes + ${added - freed}::bigint), dead_bytes = dead_bytes + ${freed}::bigint`
}

/** Rows of (place, bytes), from one parameter: PostgreSQL is slow to parse an array of long values. */
function split(sql: Sql, pages: Buffer[]): postgres.Fragment {
  const lengths = pages.map(({ length }) => length)
  return sql`
    select place, substring((select ${Buffer.concat(pages)}::bytea) from (ends - length + 1)::integer for length::integer) as bytes
    from (select *, sum(length) over (order by place) as ends
      from unnest(${numbers(sql, lengths)}) with ordinality given (length, place)) given`
}

export interface Replacement {
  range: SeqRange
  content: SegmentContent
  /** The segments that had the range, and the removals that it leaves out. */
  replaces: Segment[]
  removals: number[]
}

/** Stores a segment. It does nothing if another process got there first, or has turned search off. */
export async function writeSegment(
  pool: postgres.Sql,
  { range, content, replaces, removals }: Replacement,
): Promise<void> {
  const { oldest, newest, freshest, entries, postings, kinds, kindEnds, postingPages } = content
  const bytes = bytesOf(content)
  const replaced = replaces.map(({ id }) => id)
  const column = (of: (page: PostingPage) => number): postgres.Fragment => numbers(pool, postingPages.map(of))
  await pool.begin(async (sql) => {
    if ((await sql`select from search_state for update`).length === 0) return
    const there = await sql<{ id: number }[]>`
      select id from search_segments where first_seq <= ${range.last} and last_seq >= ${range.first} order by first_seq`
    if (there.map(({ id }) => id).join() !== replaced.join()) return
    const removed = await remove(sql, replaced)
    const [{ id }] = await sql<[{ id: number }]>`
      insert into search_segments (first_seq, last_seq, oldest, newest, freshest, entries, postings, bytes, kinds, kind_ends)
      values (${range.first}, ${range.last}, ${oldest}, ${newest}, ${freshest}, ${entries}, ${postings}, ${bytes},
        ${numbers(sql, kinds)}, ${numbers(sql, kindEnds)})
      returning id`
    await sql`
      insert into search_entries (segment, page, entries)
      select ${id}, place - 1, bytes from (${split(sql, content.entryPages)}) pages`
    await sql`
      insert into search_postings (segment, first_key, last_key, lists)
      select ${id}, first_key, last_key, bytes from (${split(
        sql,
        postingPages.map(({ lists }) => lists),
      )}) pages
      join unnest(${column((page) => page.firstKey)}, ${column((page) => page.lastKey)})
        with ordinality keys (first_key, last_key, place) using (place)`
    await forgetRemovals(sql, removals)
    await account(sql, bytes, removed)
  })
}

export async function removalsIn(sql: Sql, { first, last }: SeqRange): Promise<number[]> {
  return (await sql`select seq from search_removals where seq between ${first} and ${last}`.values()).flat()
}

export async function forgetRemovals(sql: Sql, seqs: number[]): Promise<void> {
  if (seqs.length > 0) await sql`delete from search_removals where seq = any (${numbers(sql, seqs)})`
}

/** Of the segments that may list removed events, the one that was written longest ago. */
export async function stalestSegment(sql: Sql): Promise<number | undefined> {
  const [row] = await sql<{ id: number }[]>`
    select id from search_segments
    where (select min(seq) from search_removals where seq >= first_seq) <= last_seq order by id limit 1`
  return row?.id
}

/** From now on, removals are noted. One that was under way has ended, so that no segment can miss it. */
export async function openIndex(pool: postgres.Sql): Promise<void> {
  if ((await pool`select from search_state`).length > 0) return
  await pool.batch([
    pool`select lock_archive()`,
    pool`insert into search_state (kinds) values (${[...SEARCHED_KINDS]}::integer[]) on conflict do nothing`,
  ])
}

/** Gives its room back. An index that nobody keeps would hold on to the words of erased events. */
export async function dropIndex(pool: postgres.Sql): Promise<void> {
  await pool.begin(async (sql) => {
    if ((await sql`delete from search_state`).count === 0) return
    const segments = await sql`select id from search_segments`.values()
    const removed = await remove(sql, segments.flat())
    await sql`delete from search_removals`
    await account(sql, 0, removed)
  })
}
