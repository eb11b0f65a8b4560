import { unpackItems } from '../../nostr/negentropy.js'
import { type Span, unite } from '../../nostr/spans.js'
import { HOUR } from '../../runtime/clock.js'
import type { Owner } from '../../store/archive/owner.js'
import type { Review } from '../../store/archive/sightings.js'

/** Beyond this many, the relay has lost so much that its sightings are withdrawn over several syncs. */
const MAX_UNCONFIRMED = 300_000
/** A comparison that confirms more renews only old sightings: the loop would rewrite a day's worth in each cycle. */
const FEW = { loop: 200, operator: 10_000, customer: 10_000 }
const FRESH_MS = 6 * HOUR * 1000

/** Which of our sightings a relay was asked about by NIP-77, and which of those it did not confirm. */
export class Confirmations {
  private compared: Span[] = []
  private readonly unconfirmed = new Set<string>()
  private confirmed = 0
  private hasOverflowed = false

  /** `isAll` is false if `items` are only the newest of the span's. */
  offer(span: Span, items: Buffer, isAll: boolean): void {
    const { ids, times } = unpackItems(items)
    this.compared = unite([
      ...this.compared,
      { since: isAll ? span.since : (times[0] ?? span.since), until: span.until },
    ])
    this.hasOverflowed ||= this.unconfirmed.size > MAX_UNCONFIRMED
    if (!this.hasOverflowed) for (const id of ids) this.unconfirmed.add(id)
  }

  confirm(ids: string[]): void {
    this.confirmed += ids.length
    for (const id of ids) this.unconfirmed.delete(id)
  }

  verdict(owner: Owner): Pick<Review, 'compared' | 'unconfirmed' | 'freshMs'> {
    const freshMs = this.confirmed > FEW[owner.type] ? FRESH_MS : 0
    return {
      compared: this.compared,
      unconfirmed: [...this.unconfirmed],
      freshMs: this.hasOverflowed ? Date.now() : freshMs,
    }
  }
}
