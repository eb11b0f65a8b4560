const FIRST_HOLD_MS = 250
const MAX_HOLD_MS = 30_000
const MAX_GAP_MS = 5000
/** A limit that has not been felt for this long is forgotten. */
const FORGET_MS = 120_000

/**
 * Learns how fast a relay takes events; relays do not say. There is no gap between events until one is refused. The
 * time until one is taken again, shared out over those taken before, is the gap from then on. It shrinks, slowly at
 * first, until the next refusal. Times are milliseconds on any one clock.
 */
export class Pace {
  private gap = 0
  private nextAt = 0
  private refusedAt = Number.NEGATIVE_INFINITY
  private strikes = 0
  private heldMs = 0
  private taken = 0

  /** While true, send one event at a time. */
  get isLimited(): boolean {
    return this.strikes > 0 || this.gap > 0
  }

  waitMs(at: number): number {
    return Math.max(0, this.nextAt - at)
  }

  sent(at: number): void {
    if (at - this.nextAt > FORGET_MS) this.gap = this.strikes = this.heldMs = this.taken = 0
    this.nextAt = Math.max(this.nextAt, at + this.gap)
  }

  accepted(sentAt: number): void {
    if (this.strikes > 0 && sentAt > this.refusedAt) {
      this.gap = Math.min(MAX_GAP_MS, Math.max(this.gap * 1.25, this.heldMs / Math.max(1, this.taken)))
      this.strikes = this.heldMs = this.taken = 0
    }
    this.taken++
    this.gap = this.gap < 1 ? 0 : this.gap * Math.max(0.5, 1 - this.taken / 500)
  }

  /** All that was on the wire together counts as one refusal. */
  refused(sentAt: number, at: number): void {
    if (sentAt <= this.refusedAt) return
    const hold = Math.min(MAX_HOLD_MS, FIRST_HOLD_MS * 2 ** this.strikes++)
    this.refusedAt = at
    this.heldMs += hold
    this.holdUntil(at + hold)
  }

  holdUntil(at: number): void {
    this.nextAt = Math.max(this.nextAt, at)
  }
}
