import type { NostrEvent } from '../../nostr/event.js'
import { type EventFilter, matches } from '../../nostr/filter.js'
import { mayRead, type Readers, type Viewer } from '../../store/archive/visibility.js'

export interface Subscriber {
  readonly viewer: Viewer
  readonly filters: EventFilter[]
  /** It takes the archived events with a higher `seq`. */
  readonly awaitsAfter: number
  /** An own event has no `seq`. */
  deliver(id: string, json: string, seq?: number): void
}

const MAX_KEYS = 16

/** An event can match the filter only if it has one of these keys. */
function keysOf({ ids, authors, kinds, tags }: EventFilter): string[] {
  const choices: [string, Set<string | number> | undefined][] = [
    ['id', ids],
    ['#e', tags.get('e')],
    ...[...tags].map(([letter, values]): [string, Set<string>] => [`#${letter}`, values]),
    ['author', authors],
    ['kind', kinds],
  ]
  const [name, values] = choices.find(([, set]) => set && set.size <= MAX_KEYS) ?? []
  return values ? [...values].map((value) => `${name} ${value}`) : ['any']
}

/** Live subscriptions, indexed so that a result costs the same however many other customers are waiting for theirs. */
export class Subscriptions {
  private readonly all = new Set<Subscriber>()
  private readonly byKey = new Map<string, Set<Subscriber>>()

  get size(): number {
    return this.all.size
  }

  /** Returns the function that removes it. */
  add(subscriber: Subscriber): () => void {
    const keys = subscriber.filters.flatMap(keysOf)
    for (const key of keys) this.byKey.set(key, (this.byKey.get(key) ?? new Set()).add(subscriber))
    this.all.add(subscriber)
    return () => {
      this.all.delete(subscriber)
      for (const key of keys) {
        const subscribers = this.byKey.get(key)
        subscribers?.delete(subscriber)
        if (subscribers?.size === 0) this.byKey.delete(key)
      }
    }
  }

  /** The filters of those who would take the archived event with this `seq`. */
  filtersAwaiting(seq: number): EventFilter[] {
    return [...this.all].flatMap(({ awaitsAfter, filters }) => (seq > awaitsAfter ? filters : []))
  }

  /** Those who wait for the event and may have it. */
  listenersOf(event: NostrEvent, seq?: number, readers: Readers = null): Subscriber[] {
    const tagKeys = event.tags.flatMap(([name, value]) => (name?.length === 1 ? `#${name} ${value}` : []))
    const keys = ['any', `id ${event.id}`, `author ${event.pubkey}`, `kind ${event.kind}`, ...tagKeys]
    return [...new Set(keys.flatMap((key) => [...(this.byKey.get(key) ?? [])]))].filter(
      ({ awaitsAfter, filters, viewer }) =>
        (seq === undefined || seq > awaitsAfter) &&
        filters.some((filter) => matches(filter, event)) &&
        mayRead(event, readers, viewer),
    )
  }

  broadcast(event: NostrEvent, json?: string, seq?: number, readers: Readers = null): void {
    for (const subscriber of this.listenersOf(event, seq, readers)) {
      json ??= JSON.stringify(event)
      subscriber.deliver(event.id, json, seq)
    }
  }
}
