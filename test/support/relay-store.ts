import type { NostrEvent } from 'nostr-tools/core'
import { type Filter, matchFilter } from 'nostr-tools/filter'
import { isAddressableKind, isReplaceableKind } from 'nostr-tools/kinds'

const newestFirst = (a: NostrEvent, b: NostrEvent) => b.created_at - a.created_at || (a.id < b.id ? -1 : 1)

const NEAR_FRONT = 20_000

function addressOf(event: NostrEvent) {
  if (isReplaceableKind(event.kind)) return `${event.kind}:${event.pubkey}`
  if (isAddressableKind(event.kind))
    return `${event.kind}:${event.pubkey}:${event.tags.find((tag) => tag[0] === 'd')?.[1] ?? ''}`
}

/** Events in memory. A page costs its own size, not the store's. */
export class RelayStore {
  private byId = new Map<string, NostrEvent>()
  private byAddress = new Map<string, NostrEvent>()
  private sorted: NostrEvent[] | undefined

  /** Keeps the event as it is, even a broken or a replaced one. */
  add(event: NostrEvent) {
    const place = this.byId.has(event.id) ? undefined : this.sorted?.findIndex((held) => newestFirst(event, held) < 0)
    this.byId.set(event.id, event)
    // New events belong near the front, and a large store should not be sorted again for each.
    if (place >= 0 && place < NEAR_FRONT) this.sorted.splice(place, 0, event)
    else this.sorted = undefined
  }

  /** Keeps it as a relay does: false when it is already there, or a newer version is. */
  write(event: NostrEvent) {
    if (this.byId.has(event.id)) return false
    const address = addressOf(event)
    if (address) {
      const held = this.byAddress.get(address)
      if (held && newestFirst(held, event) < 0) return false
      if (held) this.remove(held.id)
      this.byAddress.set(address, event)
    }
    this.add(event)
    return true
  }

  remove(id: string) {
    this.byId.delete(id)
    this.sorted = undefined
  }

  /** Newest first. Both bounds are inclusive, and 0 is a bound like any other. */
  find({ since = -Infinity, until = Infinity, limit = Infinity, ids, ...rest }: Filter = {}) {
    const pool = ids ? [...new Set(ids)].flatMap((id) => this.byId.get(id) ?? []).sort(newestFirst) : this.all()
    let [start, end] = [0, pool.length]
    while (start < end) {
      const middle = (start + end) >>> 1
      if (pool[middle].created_at > until) start = middle + 1
      else end = middle
    }
    const found: NostrEvent[] = []
    for (let at = start; at < pool.length && found.length < limit && !(pool[at].created_at < since); at++)
      if (matchFilter(rest, pool[at])) found.push(pool[at])
    return found
  }

  private all() {
    this.sorted ??= [...this.byId.values()].sort(newestFirst)
    return this.sorted
  }
}
