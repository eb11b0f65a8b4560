// The answering side of NIP-77. nostr-tools has only the asking side.
import { createHash } from 'node:crypto'

/** An item is its time as 8 big-endian bytes and then its id, so that byte order is the protocol's order. */
export const ITEM_BYTES = 40
const VERSION = 0x61
const [SKIP, FINGERPRINT, ID_LIST] = [0, 1, 2]
const BUCKETS = 16
/** A running sum is kept at every so many items, so that a fingerprint costs the same for a range of any size. */
const STRIDE = 32
/** Room for one more split range and the closing fingerprint. */
const RESERVE = 1400

interface Bound {
  time: number
  prefix: Buffer
}
const END: Bound = { time: Infinity, prefix: Buffer.alloc(0) }

function varint(value: number): Buffer {
  const digits = [value % 128]
  for (let rest = Math.floor(value / 128); rest > 0; rest = Math.floor(rest / 128)) digits.unshift((rest % 128) | 128)
  return Buffer.from(digits)
}

class Reader {
  private offset = 0
  private time = 0

  constructor(private readonly message: Buffer) {}

  get done(): boolean {
    return this.offset === this.message.length
  }

  bytes(length: number): Buffer {
    if (this.offset + length > this.message.length) throw new RangeError('the message ends too early')
    this.offset += length
    return this.message.subarray(this.offset - length, this.offset)
  }

  varint(): number {
    let value = 0
    for (let digits = 0; digits < 10; digits++) {
      const byte = this.bytes(1).readUInt8()
      value = value * 128 + (byte & 127)
      if (byte < 128) return value
    }
    throw new RangeError('a number is too long')
  }

  bound(): Bound {
    const offset = this.varint()
    this.time = offset === 0 ? Infinity : this.time + offset - 1
    const length = this.varint()
    if (length > 32) throw new RangeError('an id prefix is too long')
    return { time: this.time, prefix: this.bytes(length) }
  }
}

class Writer {
  readonly parts: Buffer[] = [Buffer.of(VERSION)]
  size = 1
  private time = 0

  range({ time, prefix }: Bound, mode: number, ...payload: Buffer[]): void {
    const offset = time === Infinity ? 0 : time - this.time + 1
    this.time = time
    const range = Buffer.concat([varint(offset), varint(prefix.length), prefix, varint(mode), ...payload])
    this.parts.push(range)
    this.size += range.length
  }
}

export class NegentropyResponder {
  private readonly count: number
  private readonly words: DataView
  /** Eight little-endian words for each stride, their carries not yet applied: exact up to 2^21 items. */
  private readonly sums: Float64Array

  /** `items` are sorted and distinct. Replies stay within `frameBytes`, before hex doubles them. */
  constructor(
    private readonly items: Buffer,
    private readonly frameBytes = 60_000,
  ) {
    this.count = items.length / ITEM_BYTES
    this.words = new DataView(items.buffer, items.byteOffset, items.length)
    this.sums = new Float64Array((Math.floor(this.count / STRIDE) + 1) * 8)
    const sum = new Float64Array(8)
    for (let end = STRIDE; end <= this.count; end += STRIDE) {
      this.addIds(sum, end - STRIDE, end)
      this.sums.set(sum, (end / STRIDE) * 8)
    }
  }

  /** Hex in, hex out. Throws a RangeError for a malformed message. */
  respond(hex: string): string {
    const message = Buffer.from(hex, 'hex')
    if (message.length * 2 !== hex.length) throw new RangeError('the message is not hex')
    const reader = new Reader(message)
    const writer = new Writer()
    const version = reader.bytes(1).readUInt8()
    if (version < 0x60 || version > 0x6f) throw new RangeError('this is not a negentropy message')

    let lower = 0
    let skipTo: Bound | undefined
    while (version === VERSION && !reader.done) {
      const bound = reader.bound()
      const mode = reader.varint()
      const upper = this.firstAtOrAfter(bound, lower)
      if (mode === ID_LIST) reader.bytes(reader.varint() * 32)
      else if (mode !== SKIP && mode !== FINGERPRINT) throw new RangeError(`there is no mode ${mode}`)

      if (mode === SKIP || (mode === FINGERPRINT && reader.bytes(16).equals(this.fingerprint(lower, upper)))) {
        skipTo = bound
      } else {
        if (skipTo) writer.range(skipTo, SKIP)
        skipTo = undefined
        const room = Math.floor((this.frameBytes - RESERVE - writer.size) / 32)
        if (room < 1) return this.postpone(writer, lower)
        if (mode === FINGERPRINT && upper - lower >= BUCKETS * 2) this.split(writer, lower, upper, bound)
        else if (upper - lower <= room) this.list(writer, lower, upper, bound)
        else {
          this.list(writer, lower, lower + room, this.boundBefore(lower + room))
          return this.postpone(writer, lower + room)
        }
      }
      lower = upper
    }
    return Buffer.concat(writer.parts).toString('hex')
  }

  /** Ends a full frame with one fingerprint of all the rest, which the peer then asks about again. */
  private postpone(writer: Writer, from: number): string {
    writer.range(END, FINGERPRINT, this.fingerprint(from, this.count))
    return Buffer.concat(writer.parts).toString('hex')
  }

  private list(writer: Writer, lower: number, upper: number, bound: Bound): void {
    const ids = Buffer.allocUnsafe((upper - lower) * 32)
    for (let index = lower; index < upper; index++) this.idAt(index).copy(ids, (index - lower) * 32)
    writer.range(bound, ID_LIST, varint(upper - lower), ids)
  }

  private split(writer: Writer, lower: number, upper: number, bound: Bound): void {
    const edge = (bucket: number): number => lower + Math.floor(((upper - lower) * bucket) / BUCKETS)
    for (let bucket = 0; bucket < BUCKETS; bucket++) {
      const end = edge(bucket + 1)
      writer.range(end === upper ? bound : this.boundBefore(end), FINGERPRINT, this.fingerprint(edge(bucket), end))
    }
  }

  /** The shortest bound that parts an item from the one before it. */
  private boundBefore(index: number): Bound {
    const [id, previous] = [this.idAt(index), this.idAt(index - 1)]
    const time = this.timeAt(index)
    const length = time === this.timeAt(index - 1) ? id.findIndex((byte, at) => byte !== previous[at]) + 1 : 0
    return { time, prefix: id.subarray(0, length) }
  }

  private firstAtOrAfter({ time, prefix }: Bound, from: number): number {
    let [low, high] = [from, this.count]
    while (low < high) {
      const middle = (low + high) >>> 1
      if ((this.timeAt(middle) - time || this.idAt(middle).compare(prefix)) < 0) low = middle + 1
      else high = middle
    }
    return low
  }

  private fingerprint(lower: number, upper: number): Buffer {
    const [before, through] = [this.sumBefore(lower), this.sumBefore(upper)]
    const sum = Buffer.allocUnsafe(32)
    let carry = 0
    for (let word = 0; word < 8; word++) {
      const total = (through[word] ?? 0) - (before[word] ?? 0) + carry
      sum.writeUInt32LE(total % 2 ** 32, word * 4)
      carry = Math.floor(total / 2 ** 32)
    }
    return createHash('sha256')
      .update(sum)
      .update(varint(upper - lower))
      .digest()
      .subarray(0, 16)
  }

  private sumBefore(index: number): Float64Array {
    const stride = Math.floor(index / STRIDE)
    const sum = this.sums.slice(stride * 8, stride * 8 + 8)
    this.addIds(sum, stride * STRIDE, index)
    return sum
  }

  private addIds(sum: Float64Array, lower: number, upper: number): void {
    for (let index = lower; index < upper; index++)
      for (let word = 0; word < 8; word++)
        sum[word] = (sum[word] ?? 0) + this.words.getUint32(index * ITEM_BYTES + 8 + word * 4, true)
  }

  private timeAt(index: number): number {
    return this.words.getUint32(index * ITEM_BYTES) * 2 ** 32 + this.words.getUint32(index * ITEM_BYTES + 4)
  }

  private idAt(index: number): Buffer {
    return this.items.subarray(index * ITEM_BYTES + 8, (index + 1) * ITEM_BYTES)
  }
}
