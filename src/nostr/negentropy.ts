// What both sides of NIP-77 share. nostr-tools has only the asking side, and its numbers overflow at 2^31.
import { createHash } from 'node:crypto'

/** An item is its time as 8 big-endian bytes and then its id, so that byte order is the protocol's order. */
export const ITEM_BYTES = 40
export const VERSION = 0x61
export const [SKIP, FINGERPRINT, ID_LIST] = [0, 1, 2]
const BUCKETS = 16
/** A range with fewer items is listed, not split. */
export const FEW_ITEMS = BUCKETS * 2
/** A running sum is kept at every so many items, so that a fingerprint costs the same for a range of any size. */
const STRIDE = 32
/** Room for one more split range and the closing fingerprint. */
export const RESERVE = 1400

/** The times and hex ids of items. */
export function unpackItems(items: Buffer): { ids: string[]; times: number[] } {
  const [ids, times]: [string[], number[]] = [[], []]
  for (let at = 0; at < items.length; at += ITEM_BYTES) {
    times.push(items.readUInt32BE(at) * 2 ** 32 + items.readUInt32BE(at + 4))
    ids.push(items.toString('hex', at + 8, at + ITEM_BYTES))
  }
  return { ids, times }
}

export interface Bound {
  time: number
  prefix: Buffer
}
export const END: Bound = { time: Infinity, prefix: Buffer.alloc(0) }

function varint(value: number): Buffer {
  const digits = [value % 128]
  for (let rest = Math.floor(value / 128); rest > 0; rest = Math.floor(rest / 128)) digits.unshift((rest % 128) | 128)
  return Buffer.from(digits)
}

export class Reader {
  private offset = 0
  private time = 0

  private readonly message: Buffer

  constructor(hex: string) {
    this.message = Buffer.from(hex, 'hex')
    if (this.message.length * 2 !== hex.length) throw new RangeError('the message is not hex')
  }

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

export class Writer {
  private readonly parts: Buffer[] = [Buffer.of(VERSION)]
  size = 1
  private time = 0

  range({ time, prefix }: Bound, mode: number, ...payload: Buffer[]): void {
    const offset = time === Infinity ? 0 : time - this.time + 1
    this.time = time
    const range = Buffer.concat([varint(offset), varint(prefix.length), prefix, varint(mode), ...payload])
    this.parts.push(range)
    this.size += range.length
  }

  get hex(): string {
    return Buffer.concat(this.parts).toString('hex')
  }
}

/** One side's items, and the ranges that it writes about them. */
export class ItemSet {
  readonly count: number
  private readonly words: DataView
  /** Eight little-endian words for each stride, their carries not yet applied: exact up to 2^21 items. */
  private readonly sums: Float64Array

  /** `items` are sorted and distinct. */
  constructor(private readonly items: Buffer) {
    this.count = items.length / ITEM_BYTES
    this.words = new DataView(items.buffer, items.byteOffset, items.length)
    this.sums = new Float64Array((Math.floor(this.count / STRIDE) + 1) * 8)
    const sum = new Float64Array(8)
    for (let end = STRIDE; end <= this.count; end += STRIDE) {
      this.addIds(sum, end - STRIDE, end)
      this.sums.set(sum, (end / STRIDE) * 8)
    }
  }

  list(writer: Writer, lower: number, upper: number, bound: Bound): void {
    const ids = Buffer.allocUnsafe((upper - lower) * 32)
    for (let index = lower; index < upper; index++) this.idAt(index).copy(ids, (index - lower) * 32)
    writer.range(bound, ID_LIST, varint(upper - lower), ids)
  }

  split(writer: Writer, lower: number, upper: number, bound: Bound): void {
    const edge = (bucket: number): number => lower + Math.floor(((upper - lower) * bucket) / BUCKETS)
    for (let bucket = 0; bucket < BUCKETS; bucket++) {
      const end = edge(bucket + 1)
      writer.range(end === upper ? bound : this.boundBefore(end), FINGERPRINT, this.fingerprint(edge(bucket), end))
    }
  }

  /** The shortest bound that parts an item from the one before it. */
  boundBefore(index: number): Bound {
    const [id, previous] = [this.idAt(index), this.idAt(index - 1)]
    const time = this.timeAt(index)
    const length = time === this.timeAt(index - 1) ? id.findIndex((byte, at) => byte !== previous[at]) + 1 : 0
    return { time, prefix: id.subarray(0, length) }
  }

  firstAtOrAfter({ time, prefix }: Bound, from: number): number {
    let [low, high] = [from, this.count]
    while (low < high) {
      const middle = (low + high) >>> 1
      if ((this.timeAt(middle) - time || this.idAt(middle).compare(prefix)) < 0) low = middle + 1
      else high = middle
    }
    return low
  }

  fingerprint(lower: number, upper: number): Buffer {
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
