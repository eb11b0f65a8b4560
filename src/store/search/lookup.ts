// The entries that have all the keys of a query, from the segment with the freshest events on.
import type { EventFilter } from '../../nostr/filter.js'
import type { Sql } from '../database.js'
import { authorOf, type Entry, entryAt, LAST_DATE, PAGE_ENTRIES } from './entries.js'
import { intersect, postingsOf } from './postings.js'
import { entryPages, kindRanges, pagesWithKey, type Segment } from './segments.js'

/** Segments are asked in growing groups, from this many entries: a common word needs the first, and a rare one all. */
const GROUP_ENTRIES = { first: 30_000, most: 600_000 }
/** Entries are read when so many have gathered. */
const MATCHES_AT_ONCE = 1250

/** The kinds, authors and dates of a filter are tested here. */
export interface Lookup {
  keys: number[]
  filter: EventFilter & { kinds: Set<number> }
}

interface Listed {
  segment: Segment
  postings: number[]
}

/** Some of the entries, and the freshest date among the rest, if there is any. */
export interface Listing {
  entries: { entry: Entry; isStrong: boolean }[]
  /** How many were looked at for these. */
  looked: number
  restFrom?: number
}

function ofKinds({ segment, postings }: Listed, kinds: Set<number>): number[] {
  const ranges = kindRanges(segment).filter(({ kind }) => kinds.has(kind))
  if (ranges.length === segment.kinds.length) return postings
  let at = 0
  return postings.filter((posting) => {
    while ((ranges[at]?.end ?? Infinity) <= posting >> 1) at++
    return (ranges[at]?.start ?? Infinity) <= posting >> 1
  })
}

/** Key by key, so that a segment which lacks a rare word is not asked for a common one. */
async function listedIn(sql: Sql, segments: Segment[], { keys, filter }: Lookup): Promise<Listed[]> {
  let listed = segments.map((segment): Listed => ({ segment, postings: [] }))
  for (const [index, key] of keys.entries()) {
    if (listed.length === 0) break
    const ids = listed.map(({ segment }) => segment.id)
    const pages = await pagesWithKey(sql, ids, key)
    listed = listed.flatMap(({ segment, postings: before }) => {
      const page = pages.get(segment.id)
      const own = page ? postingsOf(page, key) : []
      const postings = index === 0 ? ofKinds({ segment, postings: own }, filter.kinds) : intersect(before, own)
      return postings.length > 0 ? { segment, postings } : []
    })
  }
  return listed
}

const pageOf = (posting: number): number => Math.floor((posting >> 1) / PAGE_ENTRIES)

async function entriesOf(sql: Sql, listed: Listed[], passes: (entry: Entry) => boolean): Promise<Listing['entries']> {
  const [segments, numbers]: [number[], number[]] = [[], []]
  const places: number[] = []
  for (const { segment, postings } of listed) {
    for (const posting of postings) {
      if (segments.at(-1) !== segment.id || numbers.at(-1) !== pageOf(posting)) {
        segments.push(segment.id)
        numbers.push(pageOf(posting))
      }
      places.push(numbers.length - 1)
    }
  }
  const pages = await entryPages(sql, segments, numbers)
  const entries: Listing['entries'] = []
  let at = 0
  for (const { postings } of listed) {
    for (const posting of postings) {
      const entry = entryAt(pages[places[at++] as number] as Buffer, (posting >> 1) % PAGE_ENTRIES)
      if (passes(entry)) entries.push({ entry, isStrong: posting % 2 === 1 })
    }
  }
  return entries
}

/** Takes the first items out of a list, until their sizes reach `least`. */
function take<Item>(items: Item[], least: number, sizeOf: (item: Item) => number): Item[] {
  let [count, total] = [0, 0]
  while (count < items.length && total < least) total += sizeOf(items[count++] as Item)
  return items.splice(0, count)
}

/** Lazily: whoever has enough stops asking. `sql` must see one snapshot throughout, since segments get replaced. */
export async function* lookUp(sql: Sql, all: Segment[], lookup: Lookup): AsyncGenerator<Listing> {
  const { kinds, until } = lookup.filter
  const since = Math.min(lookup.filter.since, LAST_DATE)
  const authors = lookup.filter.authors && new Set([...lookup.filter.authors].map(authorOf))
  const passes = ({ createdAt, author }: Entry): boolean =>
    createdAt >= since && createdAt <= until && authors?.has(author) !== false
  const segments = all
    .filter(
      (segment) => segment.newest >= since && segment.oldest <= until && segment.kinds.some((kind) => kinds.has(kind)),
    )
    .sort((a, b) => b.freshest - a.freshest || b.first - a.first)

  for (let size = GROUP_ENTRIES.first; segments.length > 0; size = Math.min(3 * size, GROUP_ENTRIES.most)) {
    const group = take(segments, size, ({ entries }) => entries)
    const listed = await listedIn(sql, group, lookup)
    while (listed.length > 0) {
      const some = take(listed, MATCHES_AT_ONCE, ({ postings }) => postings.length)
      const entries = await entriesOf(sql, some, passes)
      yield {
        entries,
        looked: some.reduce((sum, { postings }) => sum + postings.length, 0),
        restFrom: (listed[0]?.segment ?? segments[0])?.freshest,
      }
    }
  }
}
