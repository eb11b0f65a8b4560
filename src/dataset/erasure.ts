// Which rows a set of marks is about. Gift wraps, of which marks speak too, are never in a dataset.
import { expirationOf, type NostrEvent } from '../nostr/event.js'
import type { Mark } from '../store/erasure/marks.js'
import { addressHash, keyOf } from './keys.js'

/** What is read of an event to judge it. */
export const JUDGED = ['id', 'pubkey', 'created_at', 'kind', 'tags'] as const
export type Judged = Pick<NostrEvent, (typeof JUDGED)[number]>

export class Erasure {
  /** A file with none of these fingerprints has no event that a mark is about. */
  readonly keys = new Set<number>()
  private readonly ids = new Set<string>()
  private readonly people = new Set<string>()
  /** The date up to which a request counts: by key, and for deletions by key and target. */
  private readonly requests = new Map<string, number>()

  /** What has expired by the time `at` goes too. */
  constructor(private readonly at = -1) {}

  add(mark: Mark): void {
    this.keys.add(keyOf(mark.type === 'event' ? mark.id : mark.type === 'deletion' ? mark.target : mark.pubkey))
    if (mark.type === 'event') this.ids.add(mark.id)
    else if (mark.type === 'person') this.people.add(mark.pubkey)
    else {
      const request = mark.type === 'vanish' ? mark.pubkey : mark.pubkey + mark.target
      this.requests.set(request, Math.max(mark.until, this.requests.get(request) ?? 0))
    }
  }

  covers(event: Judged): boolean {
    const { id, pubkey, kind, created_at } = event
    const isAsked = (request: string): boolean => created_at <= (this.requests.get(request) ?? -1)
    if (this.ids.has(id) || this.people.has(pubkey) || (expirationOf(event) ?? Infinity) <= this.at) return true
    if (kind === 62) return false
    if (isAsked(pubkey)) return true
    if (kind === 5) return false
    const address = addressHash(event)
    return this.requests.has(pubkey + id) || (address !== undefined && isAsked(pubkey + address))
  }
}
