import {
  type Bound,
  END,
  FEW_ITEMS,
  FINGERPRINT,
  ID_LIST,
  ItemSet,
  RESERVE,
  Reader,
  SKIP,
  VERSION,
  Writer,
} from './negentropy.js'

/** The answering side of NIP-77. */
export class NegentropyResponder {
  private readonly set: ItemSet

  /** `items` are sorted and distinct. Replies stay within `frameBytes`, before hex doubles them. */
  constructor(
    items: Buffer,
    private readonly frameBytes = 60_000,
  ) {
    this.set = new ItemSet(items)
  }

  /** Hex in, hex out. Throws a RangeError for a malformed message. */
  respond(hex: string): string {
    const reader = new Reader(hex)
    const writer = new Writer()
    const version = reader.bytes(1).readUInt8()
    if (version < 0x60 || version > 0x6f) throw new RangeError('this is not a negentropy message')

    let lower = 0
    let skipTo: Bound | undefined
    while (version === VERSION && !reader.done) {
      const bound = reader.bound()
      const mode = reader.varint()
      const upper = this.set.firstAtOrAfter(bound, lower)
      if (mode === ID_LIST) reader.bytes(reader.varint() * 32)
      else if (mode !== SKIP && mode !== FINGERPRINT) throw new RangeError(`there is no mode ${mode}`)

      if (mode === SKIP || (mode === FINGERPRINT && reader.bytes(16).equals(this.set.fingerprint(lower, upper)))) {
        skipTo = bound
      } else {
        if (skipTo) writer.range(skipTo, SKIP)
        skipTo = undefined
        const room = Math.floor((this.frameBytes - RESERVE - writer.size) / 32)
        if (room < 1) return this.postpone(writer, lower)
        if (mode === FINGERPRINT && upper - lower >= FEW_ITEMS) this.set.split(writer, lower, upper, bound)
        else if (upper - lower <= room) this.set.list(writer, lower, upper, bound)
        else {
          this.set.list(writer, lower, lower + room, this.set.boundBefore(lower + room))
          return this.postpone(writer, lower + room)
        }
      }
      lower = upper
    }
    return writer.hex
  }

  /** Ends a full frame with one fingerprint of all the rest, which the peer then asks about again. */
  private postpone(writer: Writer, from: number): string {
    writer.range(END, FINGERPRINT, this.set.fingerprint(from, this.set.count))
    return writer.hex
  }
}
