// Making the segments of the search index, from events or from other segments.
import { setImmediate } from 'node:timers/promises'
import { SEARCHED_KINDS } from '../../nostr/search/document.js'
import { type EventRow, eventFields, rowToEvent } from '../archive/events.js'
import { STRANGER, wasOfferedTo } from '../archive/visibility.js'
import type { Sql } from '../database.js'
import { Draft } from './draft.js'
import { unpackEntries } from './entries.js'
import type { SeqRange } from './layout.js'
import {
  allEntryPages,
  allPostingPages,
  forgetRemovals,
  kindRanges,
  type Replacement,
  removalsIn,
  type Segment,
} from './segments.js'

/** What is read at once, and so what holds the thread at once. */
const STEP = { events: 1000, bytes: 2 ** 20 }
/** Where few events have words, a segment ends after so many steps all the same, so that a kill loses little. */
const MOST_STEPS = 200
const PAGES_AT_A_STRETCH = 100

/**
 * The events to index among the last of a range, the latest first, and the `seq` that they go back to. A restricted one
 * is left out: if it becomes public, it arrives anew.
 */
async function lastEventsOf(
  sql: Sql,
  { first, last }: SeqRange,
): Promise<{ rows: (EventRow & { seq: number })[]; from: number }> {
  const [{ from }] = await sql<[{ from: number }]>`
    select coalesce(min(seq), ${first}) as from from (
      select seq, sum(size) over (order by seq desc rows unbounded preceding) - size as before
      from events where seq between ${first} and ${last} order by seq desc limit ${STEP.events}
    ) e where before < ${STEP.bytes}`
  const rows = await sql<(EventRow & { seq: number })[]>`
    select ${eventFields(sql)}, e.seq from (select * from events where seq between ${from} and ${last} offset 0) e
    where kind = any (${[...SEARCHED_KINDS]}::integer[]) and not replaced and ${wasOfferedTo(sql, STRANGER)}`
  return { rows: rows.toSorted((a, b) => b.seq - a.seq), from }
}

/** A segment for the end of a gap: as much of it as one holds. */
export async function segmentFor(sql: Sql, gap: SeqRange, signal: AbortSignal): Promise<Replacement> {
  const draft = new Draft()
  let first = gap.last + 1
  for (let steps = 0; first > gap.first && !draft.isFull && steps < MOST_STEPS; steps++) {
    signal.throwIfAborted()
    const { rows, from } = await lastEventsOf(sql, { first: gap.first, last: first - 1 })
    first = from
    for (const row of rows) {
      draft.addEvent(row.seq, rowToEvent(row))
      if (!draft.isFull) continue
      first = row.seq
      break
    }
  }
  return { range: { first, last: gap.last }, content: await draft.finish(), replaces: [], removals: [] }
}

/** One segment in place of neighbours, without the events that were removed. Undefined if it would be the same. */
export async function rewritten(sql: Sql, segments: Segment[]): Promise<Replacement | undefined> {
  const range = { first: segments[0]?.first ?? 0, last: segments.at(-1)?.last ?? 0 }
  const removals = await removalsIn(sql, range)
  const removed = new Set(removals)
  const draft = new Draft()
  for (const segment of segments) {
    const entries = (await allEntryPages(sql, segment)).flatMap(unpackEntries)
    const numbers = kindRanges(segment).flatMap(({ kind, start, end }) =>
      entries.slice(start, end).map((entry) => (removed.has(entry.seq) ? undefined : draft.addEntry(kind, entry))),
    )
    if (segments.length === 1 && !numbers.includes(undefined)) return void (await forgetRemovals(sql, removals))
    for (const [at, lists] of (await allPostingPages(sql, segment)).entries()) {
      draft.addPostings(lists, numbers)
      if (at % PAGES_AT_A_STRETCH === 0) await setImmediate()
    }
  }
  return { range, content: await draft.finish(), replaces: segments, removals }
}
