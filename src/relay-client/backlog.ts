import { setImmediate as breathe } from 'node:timers/promises'
import { matchFilter } from 'nostr-tools/filter'
import { type NostrEvent, parseEvent } from '../nostr/event.js'
import type { Span } from '../nostr/spans.js'
import { verifyEvent } from '../nostr/verify.js'
import type { Gap } from '../shapes/sync-report.js'
import type { Query } from './lists.js'
import type { Sink } from './read/sink.js'

/** About 10 ms of signature checks with the native verifier. */
const BATCH = 200
const MAX_WAITING_BYTES = 32 * 2 ** 20

export interface Taking {
  /** Gets events that match, a batch at a time. The same one may come again. */
  take(events: NostrEvent[]): unknown
  /** Those to pass over before they are verified. */
  isKnown?(id: string): boolean
  /** For a taker that checks ids and signatures itself. */
  unverified?: boolean
}

/** Events between a socket and whoever takes them. */
export class Backlog implements Sink {
  readonly covered: Span[] = []
  readonly gaps: Gap[] = []
  private waiting: Buffer[] = []
  private bytes = 0
  private draining?: Promise<void>
  private failure?: { error: unknown }

  constructor(
    private readonly queries: Query[],
    private readonly taking: Taking,
  ) {}

  get full(): boolean {
    return this.bytes > MAX_WAITING_BYTES
  }

  take(json: Buffer): void {
    this.waiting.push(json)
    this.bytes += json.length
    this.draining ??= this.drain()
  }

  /** Resolves once all has been taken. Rejects if a batch was not. */
  async room(): Promise<void> {
    await this.draining
    if (this.failure) throw this.failure.error
  }

  cover(spans: Span[]): void {
    this.covered.push(...spans)
  }

  miss(gaps: Gap[]): void {
    this.gaps.push(...gaps)
  }

  private async drain(): Promise<void> {
    const { take, isKnown, unverified } = this.taking
    const isWanted = (event: NostrEvent | string): event is NostrEvent =>
      typeof event !== 'string' &&
      !isKnown?.(event.id) &&
      this.queries.some((query) => matchFilter(query, event)) &&
      (unverified || verifyEvent(event).ok)
    // A breath lets the rest of the socket's chunk join the batch.
    for (await breathe(); this.waiting.length > 0; ) {
      const batch = this.waiting.splice(0, BATCH)
      const events = batch.map(parseEvent).filter(isWanted)
      try {
        if (events.length > 0) await take(events)
      } catch (error) {
        this.failure ??= { error }
      }
      for (const { length } of batch) this.bytes -= length
      if (this.waiting.length > 0) await breathe()
    }
    this.draining = undefined
  }
}
