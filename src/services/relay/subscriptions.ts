import { type NostrEvent, tagValues } from '../../nostr/event.js'
import { type EventFilter, matches } from '../../nostr/filter.js'
import { type Audience, PRIVATE_KINDS } from '../../store/archive/visibility.js'

export interface Subscriber {
  readonly audience: Audience
  readonly filters: EventFilter[]
  deliver(id: string, json: string): void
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
  size = 0
  private readonly byKey = new Map<string, Set<Subscriber>>()

  /** Returns the function that removes it. */
  add(subscriber: Subscriber): () => void {
    const keys = subscriber.filters.flatMap(keysOf)
    for (const key of keys) this.byKey.set(key, (this.byKey.get(key) ?? new Set()).add(subscriber))
    this.size++
    return () => {
      this.size--
      for (const key of keys) {
        const subscribers = this.byKey.get(key)
        subscribers?.delete(subscriber)
        if (subscribers?.size === 0) this.byKey.delete(key)
      }
    }
  }

  broadcast(event: NostrEvent, json: string): void {
    const tagKeys = event.tags.flatMap(([name, value]) => (name?.length === 1 ? `#${name} ${value}` : []))
    const keys = ['any', `id ${event.id}`, `author ${event.pubkey}`, `kind ${event.kind}`, ...tagKeys]
    const readers = PRIVATE_KINDS.includes(event.kind) ? tagValues(event, 'p') : undefined
    for (const subscriber of new Set(keys.flatMap((key) => [...(this.byKey.get(key) ?? [])]))) {
      if (readers && !readers.some((reader) => subscriber.audience.pubkeys.includes(reader))) continue
      if (subscriber.filters.some((filter) => matches(filter, event))) subscriber.deliver(event.id, json)
    }
  }
}
