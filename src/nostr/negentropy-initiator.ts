import {
  type Bound,
  FEW_ITEMS,
  FINGERPRINT,
  ID_LIST,
  ITEM_BYTES,
  ItemSet,
  RESERVE,
  Reader,
  SKIP,
  VERSION,
  Writer,
} from './negentropy.js'
import type { Span } from './spans.js'

/** Twice this, as hex, is still under the 128 KiB at which relays cut messages off. */
const FRAME_BYTES = 60_000

/** What one message from the relay showed. */
export interface Round {
  /** Undefined when nothing is left to ask. */
  reply?: string
  /** Runs of our own items that the relay has too. */
  shared: Buffer[]
  /** Ids that only the relay has, and the seconds in which they lie. */
  wanted: (Span & { ids: string[] })[]
  /** Every second before this one has been compared in full. */
  settledBefore: number
}

const startOf = (time: number): Bound => ({ time, prefix: Buffer.alloc(0) })
const isBefore = (a: Bound, b: Bound): boolean => (a.time === b.time ? a.prefix.compare(b.prefix) < 0 : a.time < b.time)

/**
 * The asking side of NIP-77, for one span. The span is stated in the protocol's own bounds, so the relay's filter can
 * be wider and it does not matter whether the relay takes `since` and `until` as inclusive.
 */
export class NegentropyInitiator {
  private readonly set: ItemSet
  private readonly start: Bound
  private readonly end: Bound
  /** For each of our items, whether it has been reported as shared or found to be ours alone. */
  private readonly decided: Uint8Array

  /** `items` are sorted, distinct and inside the span. */
  constructor(
    private readonly items: Buffer,
    span: Span,
  ) {
    this.set = new ItemSet(items)
    this.decided = new Uint8Array(this.set.count)
    this.start = startOf(span.since)
    this.end = startOf(span.until + 1)
  }

  open(): string {
    const writer = new Writer()
    if (this.start.time > 0) writer.range(this.start, SKIP)
    this.describe(writer, 0, this.set.count, this.end)
    return writer.hex
  }

  /** Throws a RangeError for a malformed message. */
  reconcile(hex: string): Round {
    const reader = new Reader(hex)
    if (reader.bytes(1).readUInt8() !== VERSION) throw new RangeError('the relay speaks another version of negentropy')
    const round: Round = { shared: [], wanted: [], settledBefore: this.end.time }
    const writer = new Writer()
    let [from, lower, written] = [this.start, 0, startOf(0)]

    while (!reader.done && isBefore(from, this.end)) {
      const stated = reader.bound()
      const mode = reader.varint()
      if (mode !== SKIP && mode !== FINGERPRINT && mode !== ID_LIST) throw new RangeError(`there is no mode ${mode}`)
      const payload = reader.bytes(mode === SKIP ? 0 : mode === FINGERPRINT ? 16 : reader.varint() * 32)
      if (!isBefore(from, stated)) continue
      const to = isBefore(stated, this.end) ? stated : this.end
      const upper = this.set.firstAtOrAfter(to, lower)

      if (mode === ID_LIST) {
        const until = to.prefix.length > 0 ? to.time : to.time - 1
        this.compare(round, payload, lower, upper, { since: from.time, until })
      } else if (mode === SKIP || payload.equals(this.set.fingerprint(lower, upper))) {
        this.agree(round, lower, upper)
      } else {
        if (writer.size === 1) round.settledBefore = from.time
        if (isBefore(written, from)) writer.range(from, SKIP)
        const isFull = writer.size > FRAME_BYTES - RESERVE
        // A full frame ends with all the rest in one piece.
        ;[written, from] = isFull ? [this.end, this.end] : [to, to]
        this.describe(writer, lower, isFull ? this.set.count : upper, written)
      }
      if (isBefore(from, to)) from = to
      lower = upper
    }
    if (isBefore(from, this.end)) this.agree(round, lower, this.set.count)
    return { ...round, reply: writer.size > 1 ? writer.hex : undefined }
  }

  /** A skipped range is an equal one, or one that an earlier round dealt with. */
  private agree(round: Round, lower: number, upper: number): void {
    for (let first = lower; first < upper; first++) {
      if (this.decided[first]) continue
      let end = first
      while (end < upper && !this.decided[end]) this.decided[end++] = 1
      round.shared.push(this.items.subarray(first * ITEM_BYTES, end * ITEM_BYTES))
      first = end
    }
  }

  private compare(round: Round, theirIds: Buffer, lower: number, upper: number, span: Span): void {
    const theirs = new Set<string>()
    for (let at = 0; at < theirIds.length; at += 32) theirs.add(theirIds.toString('hex', at, at + 32))
    for (let index = lower; index < upper; index++) {
      const item = this.items.subarray(index * ITEM_BYTES, (index + 1) * ITEM_BYTES)
      if (theirs.delete(item.toString('hex', 8))) round.shared.push(item)
      this.decided[index] = 1
    }
    if (theirs.size > 0) round.wanted.push({ ...span, ids: [...theirs] })
  }

  private describe(writer: Writer, lower: number, upper: number, bound: Bound): void {
    if (upper - lower < FEW_ITEMS) this.set.list(writer, lower, upper, bound)
    else this.set.split(writer, lower, upper, bound)
  }
}
