// What a relay is asked before events are sent to it, and afterwards.
import type { Filter } from 'nostr-tools/filter'
import type { NostrEvent } from '../../nostr/event.js'
import type { Relay } from '../../relay-client/relay.js'
import type { Head } from './heads.js'
import { DELETION, VANISH } from './retractions.js'

/** Whether each has ever answered. One that takes writes and answers no read is not made to cost a time-out for each page. */
const isReadable = new WeakMap<Relay, boolean>()

export interface Survey {
  held: Set<string>
  /** What it holds that bears on the others: deletions, requests to vanish, and its own versions of them. */
  related: NostrEvent[]
  /** False if it did not answer every question about those. */
  isWhole: boolean
}

async function ask(relay: Relay, filter: Filter): Promise<NostrEvent[] | undefined> {
  if (isReadable.get(relay) === false) return undefined
  const events = await relay.query(filter)
  isReadable.set(relay, isReadable.get(relay) || events !== undefined)
  return events
}

/** Those of `ids` that the relay sends; undefined if it does not answer. A page may be cut short, so the rest is asked for again. */
export async function heldAmong(relay: Relay, ids: string[]): Promise<Set<string> | undefined> {
  const held = new Set<string>()
  for (let left = ids; left.length > 0; left = left.filter((id) => !held.has(id))) {
    const events = await ask(relay, { ids: left, limit: left.length })
    if (!events) return undefined
    if (events.length === 0) break
    for (const { id } of events) held.add(id)
  }
  return held
}

const distinct = <T>(values: T[]): T[] => [...new Set(values)]

function filtersAbout(heads: Head[]): Filter[] {
  if (heads.length === 0) return []
  const authors = distinct(heads.map(({ pubkey }) => pubkey))
  const addresses = heads.flatMap(({ address }) => address ?? [])
  const lists = heads.filter(({ fullness }) => fullness)
  // By author too, or strangers' deletions could fill the page.
  return [
    { kinds: [VANISH], authors },
    { kinds: [DELETION], authors, '#e': heads.map(({ id }) => id) },
    ...(addresses.length > 0 ? [{ kinds: [DELETION], authors, '#a': addresses }] : []),
    ...distinct(lists.map(({ kind }) => kind)).map((kind) => ({
      kinds: [kind],
      authors: distinct(lists.flatMap((list) => (list.kind === kind ? list.pubkey : []))),
    })),
  ]
}

/** For about a hundred events at a time. Undefined if the relay does not say what it holds. */
export async function surveyOf(relay: Relay, heads: Head[]): Promise<Survey | undefined> {
  const ids = heads.map(({ id }) => id)
  const held = await heldAmong(relay, ids)
  if (!held) return undefined
  const filters = filtersAbout(heads.filter(({ id }) => !held.has(id)))
  const answers = await Promise.all(filters.map((filter) => relay.query(filter)))
  return { held, related: answers.flatMap((events) => events ?? []), isWhole: !answers.includes(undefined) }
}
