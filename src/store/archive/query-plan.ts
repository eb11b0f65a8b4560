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
    .map(([letter, values]) => ({ letter, values, cost: values.size * (NARROW_TAGS.includes(letter) ? 0.1 : 10) }))
    .sort((a, b) => a.cost - b.cost)
  if (tag && tag.cost < (authors?.size ?? Infinity))
    return { index: 'tag', letter: tag.letter, values: [...tag.values] }
  if (authors) return { index: 'author', values: [...authors] }
  return filter.kinds ? { index: 'kind', values: [...filter.kinds] } : { index: 'time', values: [] }
}

/** A profile is found by its address at once, however much its author has written since. */
function addressesOf({ kinds, authors, tags }: EventFilter): string[] | undefined {
  if (!kinds || !authors) return undefined
  const named = tags.get('d')
  if (kinds.size * authors.size * (named?.size ?? 1) > MAX_ADDRESSES) return undefined
  const addresses: string[] = []
  for (const kind of kinds) {
    const group = kindClass(kind)
    const names = group === 'replaceable' ? [''] : group === 'addressable' ? named : undefined
    if (!names) return undefined
    for (const author of authors) for (const name of names) addresses.push(hash('sha256', `${kind}:${author}:${name}`))
  }
  return addresses
}
