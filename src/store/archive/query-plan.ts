import { hash } from 'node:crypto'
import { kindClass } from '../../nostr/event.js'
import type { EventFilter } from '../../nostr/filter.js'

/** The index that a query starts from, and the values to look up in it. Hashes and keys are hex. */
export type Start =
  | { index: 'id' | 'address' | 'author'; values: string[] }
  | { index: 'tag'; letter: string; values: string[] }
  | { index: 'kind'; values: number[] }
  | { index: 'time'; values: [] }

const MAX_ADDRESSES = 10_000
/** A value of one of these tags names one thing, and so few events share it. */
const NARROW_TAGS = 'eEaAqdx'
/** About as many as a busy author has. */
const MANY_KINDS = 12
const MANY_AUTHORS = 64
/** So many rows cost less to read than to avoid. */
const FEW_ROWS = 250

/**
 * Chosen here and not by PostgreSQL, whose statistics know nothing of one author or tag: its favourite plan reads the
 * newest events until enough of them match, which for a quiet author is the whole table.
 */
export function startOf(filter: EventFilter, table: 'archive' | 'own'): Start {
  if (filter.ids) return { index: 'id', values: [...filter.ids] }
  const addresses = addressesOf(filter)
  if (addresses) return { index: 'address', values: addresses }

  // Nearly all own events have one author.
  const authors = table === 'archive' ? filter.authors : undefined
  const [tag] = [...filter.tags]
    .map(([letter, values]) => ({ letter, values, cost: values.size * (NARROW_TAGS.includes(letter) ? 0.002 : 10) }))
    .sort((a, b) => a.cost - b.cost)
  if (tag && tag.cost < (authors?.size ?? Infinity))
    return { index: 'tag', letter: tag.letter, values: [...tag.values] }
  if (authors) return { index: 'author', values: [...authors] }
  return filter.kinds ? { index: 'kind', values: [...filter.kinds] } : { index: 'time', values: [] }
}

/** Whether the kinds under an author or a tag are read off the index, and not tried one by one. */
export function stepsOverKinds({ kinds }: EventFilter): boolean {
  return !kinds || kinds.size > MANY_KINDS
}

/** Whether a long list, whose tags have an index of their own, could match. */
export function mayBeList({ kinds }: EventFilter): boolean {
  return !kinds || [...kinds].some((kind) => kindClass(kind) !== 'regular')
}

/**
 * With so many lists under a tag, the newest `each` of them are found sooner by going through all lists, newest first.
 * The two ways cost the same at about the root of twice the page times all lists, of which ten million events have 450,000.
 */
export const manyLists = (each: number): number => Math.ceil(500 * Math.sqrt(each))

/** How many runs of index entries, each newest first, a query has to merge. Without kinds it is a guess. */
export function streamCount({ index, values }: Start, { kinds }: EventFilter): number {
  return Math.max(1, values.length * (index === 'kind' ? 1 : Math.min(kinds?.size ?? Infinity, MANY_KINDS)))
}

/** Whether no author has more than one current event of any kind that is asked for. */
export function hasOneEach({ kinds }: EventFilter): boolean {
  return !!kinds && kinds.size <= MANY_KINDS && [...kinds].every((kind) => kindClass(kind) === 'replaceable')
}

/** How many of all streams' newest index entries a search looks at, and whether their date may be found by a guess. */
export interface Reach {
  depth: number
  isGuessed: boolean
  /** The archive's newest events are tried first: busy authors have written a page of them. */
  isSkimmed?: boolean
}

/** The first reach for a page, with some to spare for hidden events. Undefined where a page of each stream is cheaper. */
export function firstReach(filter: EventFilter, limit: number): Reach | undefined {
  const start = startOf(filter, 'archive')
  const { index, values } = start
  if (index === 'author' ? hasOneEach(filter) : index !== 'tag' && index !== 'kind') return undefined
  // Few threads fill a page.
  const filled = start.index === 'tag' && NARROW_TAGS.includes(start.letter) ? 0.1 : 1
  if ((streamCount(start, filter) - 1) * limit * filled <= FEW_ROWS) return undefined
  const hasManyAuthors = index === 'author' && values.length >= MANY_AUTHORS
  return {
    depth: Math.ceil(limit * (filter.kinds ? 1.05 : 1.25)) + 4,
    isGuessed: hasManyAuthors && !stepsOverKinds(filter),
    isSkimmed: hasManyAuthors,
  }
}

/** For when the page came out short: the guess was off, or entries turned out to be hidden or not to match. */
export function nextReach({ depth, isGuessed }: Reach): Reach {
  return { depth: isGuessed ? depth : 8 * depth, isGuessed: false }
}

/** An article is found by its address at once, however many its author has written, and others under that name. */
function addressesOf({ kinds, authors, tags }: EventFilter): string[] | undefined {
  const named = tags.get('d')
  if (!kinds || !authors || !named) return undefined
  if (kinds.size * authors.size * named.size > MAX_ADDRESSES) return undefined
  const addresses: string[] = []
  for (const kind of kinds) {
    const group = kindClass(kind)
    const names = group === 'replaceable' ? [''] : group === 'addressable' ? named : undefined
    if (!names) return undefined
    for (const author of authors) for (const name of names) addresses.push(hash('sha256', `${kind}:${author}:${name}`))
  }
  return addresses
}
