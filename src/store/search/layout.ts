// Which ranges of `seq` the index lacks, and which of its segments to join.
import { MOST_ENTRIES } from './postings.js'

/** Both ends are inclusive. */
export interface SeqRange {
  first: number
  last: number
}

export interface Sized extends SeqRange {
  entries: number
  postings: number
}

/** A segment is made in memory, at 8 bytes a posting. */
export const MOST_POSTINGS = 2_000_000
/** Joining pays when it makes the largest of the segments so many times larger. */
const GROWTH = 4

export const lengthOf = (ranges: SeqRange[]): number =>
  ranges.reduce((sum, { first, last }) => sum + last - first + 1, 0)

/** The ranges up to `head` that no segment covers, the latest first. `segments` are in the order of `seq`. */
export function gapsOf(segments: SeqRange[], head: number): SeqRange[] {
  const gaps: SeqRange[] = []
  let first = 1
  for (const segment of [...segments, { first: head + 1, last: head }]) {
    if (segment.first > first) gaps.unshift({ first, last: segment.first - 1 })
    first = segment.last + 1
  }
  return gaps
}

const fullness = ({ entries, postings }: Sized): number => Math.max(entries / MOST_ENTRIES, postings / MOST_POSTINGS)

/**
 * Neighbours that are better as one segment: small ones that trickled in, or old ones that rolling has thinned. An
 * entry is rewritten a few times in its life, and a search has few segments to ask.
 */
export function nextToJoin<Segment extends Sized>(segments: Segment[]): Segment[] | undefined {
  for (const [start, first] of segments.entries()) {
    let [total, largest, last] = [fullness(first), fullness(first), first.last]
    let end: number | undefined
    for (let at = start + 1; segments[at]?.first === last + 1; at++) {
      const next = segments[at] as Segment
      total += fullness(next)
      if (total > 1) break
      largest = Math.max(largest, fullness(next))
      last = next.last
      if (total >= GROWTH * largest || (total > 0.6 && largest < 0.4)) end = at + 1
    }
    if (end) return segments.slice(start, end)
  }
  return undefined
}
