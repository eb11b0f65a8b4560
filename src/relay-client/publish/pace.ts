/**
 * After so many refusals in a row, the time from the first of them until the next try. Some relays ban at ten, and most
 * count by the minute: so the eighth try comes after a minute, and the tenth after five.
 */
const RETRY_AT_MS = [250, 750, 1500, 2500, 7000, 20_000, 62_000, 75_000, 300_000]
const LAST_HOLD_MS = 900_000
const MAX_GAP_MS = 60_000
/** A limit that has not been felt for this long is forgotten. */
const FORGET_MS = 120_000
/** Events on the wire at once, until a relay has taken `PROOF` within a minute and refused none. */
const GENTLE = 4
const PROOF = 500
const WIDE = 128

/** From this many refusals in a row, whoever has met them, all writers to a relay keep to the times above. */
const SHARED_FROM = 7

/** How long all background writers wait after the last of so many refusals in a row. */
export function sharedHoldMs(count: number): number {
  if (count < SHARED_FROM) return 0
  const [before = 0, next] = RETRY_AT_MS.slice(count - 2)
  return next === undefined ? LAST_HOLD_MS : next - before
}

/** The refusals in a row, which a relay counts over all that we send, and how much may be on the wire. */
export class Refusals {
  count = 0
  private firstAt = 0
  private lastAt = Number.NEGATIVE_INFINITY
  private streak = { since: 0, taken: 0 }
  private isProven = false

  get window(): number {
    return this.count > 0 ? 1 : this.isProven ? WIDE : GENTLE
  }

  accepted(sentAt: number): void {
    if (sentAt > this.lastAt) this.count = 0
    if (sentAt - this.streak.since > 60_000) this.streak = { since: sentAt, taken: 0 }
    this.isProven ||= ++this.streak.taken >= PROOF
  }

  /** When the next try may go. */
  refused(sentAt: number, at: number): number {
    if (this.count === 0) this.firstAt = at
    // A wide window is refused all together, by a relay that has shown itself generous.
    if (sentAt > this.lastAt || this.count < GENTLE) this.count++
    if (sentAt > this.lastAt) this.lastAt = at
    this.isProven = false
    this.streak.taken = 0
    const retryAt = RETRY_AT_MS[this.count - 1]
    return retryAt === undefined ? at + LAST_HOLD_MS : Math.max(this.firstAt + retryAt, at + 250)
  }
}

/**
 * Learns how fast a relay takes events; relays do not say. There is no gap between events until one is refused. The
 * time until one is taken again, shared out over those taken before, is the gap from then on. It shrinks, slowly at
 * first, until the next refusal. Times are milliseconds on any one clock.
 */
export class Pace {
  gap = 0
  private nextAt = 0
  private refusedAt = Number.NEGATIVE_INFINITY
  private heldSince?: number
  private taken = 0

  constructor(private readonly refusals = new Refusals()) {}

  /** While true, send one event at a time. */
  get isLimited(): boolean {
    return this.isHeld || this.gap > 0
  }

  /** The last event was refused. */
  get isHeld(): boolean {
    return this.heldSince !== undefined
  }

  waitMs(at: number): number {
    return Math.max(0, this.nextAt - at)
  }

  sent(at: number): void {
    if (at - this.nextAt > FORGET_MS) [this.gap, this.taken, this.heldSince] = [0, 0, undefined]
    this.holdUntil(at + this.gap)
  }

  accepted(sentAt: number): void {
    this.refusals.accepted(sentAt)
    if (this.heldSince !== undefined && sentAt > this.refusedAt) {
      const shared = (sentAt - this.heldSince) / Math.max(1, this.taken)
      this.gap = Math.min(MAX_GAP_MS, Math.max(this.gap * 1.2, shared))
      ;[this.taken, this.heldSince] = [0, undefined]
    }
    this.taken++
    this.gap = this.gap < 1 ? 0 : this.gap * Math.max(0.5, 1 - this.taken / 500)
  }

  refused(sentAt: number, at: number): void {
    if (sentAt > this.refusedAt) this.refusedAt = at
    this.heldSince ??= at
    this.holdUntil(this.refusals.refused(sentAt, at))
  }

  holdUntil(at: number): void {
    this.nextAt = Math.max(this.nextAt, at)
  }
}
