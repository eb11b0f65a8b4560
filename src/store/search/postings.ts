// The lists that say which entries of a segment have a key. A *posting* is an entry's number times two, plus one if the
// key is strong there. A page holds lists in the order of their keys, each as numbers of seven bits a byte: the step from
// the key before, the list's length in bytes, and the steps between its postings. A posting takes little over a byte.
import { setImmediate } from 'node:timers/promises'

/** What a posting can number. */
export const MOST_ENTRIES = 2 ** 15

const POSTINGS = 2 * MOST_ENTRIES
/** A key and a posting have 64 bits, and a double holds 53. The key's first 11 choose the bin. */
const BIN_WIDTH = 2 ** 37
const BINS = 2 ** 11
/** A search reads the whole page of a key. A list that is longer than this has a page to itself. */
const PAGE_BYTES = 1000
const POSTINGS_AT_A_STRETCH = 50_000

export interface PostingPage {
  firstKey: number
  lastKey: number
  lists: Buffer
}

function write(bytes: number[], value: number): void {
  let rest = value
  while (rest >= 128) {
    const higher = Math.floor(rest / 128)
    bytes.push(rest - higher * 128 + 128)
    rest = higher
  }
  bytes.push(rest)
}

class Cursor {
  at = 0

  constructor(private readonly bytes: Uint8Array) {}

  read(): number {
    let value = 0
    for (let weight = 1; ; weight *= 128) {
      const byte = this.bytes[this.at++] ?? 0
      if (byte < 128) return value + byte * weight
      value += (byte - 128) * weight
    }
  }
}

/** The postings of one key, in order. */
export function postingsOf(lists: Buffer, key: number): number[] {
  const cursor = new Cursor(lists)
  const postings: number[] = []
  for (let listKey = 0; cursor.at < lists.length && postings.length === 0; ) {
    listKey += cursor.read()
    const end = cursor.read() + cursor.at
    if (listKey !== key) cursor.at = end
    while (cursor.at < end) postings.push((postings.at(-1) ?? 0) + cursor.read())
  }
  return postings
}

export function eachPosting(lists: Buffer, take: (key: number, posting: number) => void): void {
  const cursor = new Cursor(lists)
  for (let key = 0; cursor.at < lists.length; ) {
    key += cursor.read()
    const end = cursor.read() + cursor.at
    for (let posting = 0; cursor.at < end; ) {
      posting += cursor.read()
      take(key, posting)
    }
  }
}

/** The entries that are in both lists. One is strong if it is so in both. */
export function intersect(some: number[], others: number[]): number[] {
  const both: number[] = []
  let at = 0
  for (const posting of some) {
    while (at < others.length && (others[at] as number) >> 1 < posting >> 1) at++
    const other = others[at]
    if (other !== undefined && other >> 1 === posting >> 1) both.push(Math.min(posting, other))
  }
  return both
}

class PageWriter {
  readonly pages: PostingPage[] = []
  /** Distinct ones. */
  postings = 0
  private bytes: number[] = []
  private firstKey = 0
  private lastKey = 0

  add(key: number, postings: number[]): void {
    const list: number[] = []
    let before = 0
    for (const posting of postings) {
      write(list, posting - before)
      before = posting
    }
    if (this.bytes.length + list.length > PAGE_BYTES) this.endPage()
    if (this.bytes.length === 0) this.firstKey = key
    write(this.bytes, key - this.lastKey)
    write(this.bytes, list.length)
    for (const byte of list) this.bytes.push(byte)
    this.lastKey = key
    this.postings += postings.length
  }

  endPage(): void {
    const { firstKey, lastKey, bytes } = this
    if (bytes.length > 0) this.pages.push({ firstKey, lastKey, lists: Buffer.from(bytes) })
    this.bytes = []
    this.lastKey = 0
  }
}

/** Takes postings in any order, repeats too, and gives them as pages. */
export class PostingSorter {
  size = 0
  private readonly bins = Array.from({ length: BINS }, (): number[] => [])

  add(key: number, posting: number): void {
    const bin = Math.floor(key / BIN_WIDTH)
    this.bins[bin]?.push((key - bin * BIN_WIDTH) * POSTINGS + posting)
    this.size++
  }

  /** Entry `n` gets the number `numbers[n]`. Others have the thread every few milliseconds. */
  async pages(numbers: number[]): Promise<{ pages: PostingPage[]; postings: number }> {
    const writer = new PageWriter()
    let stretch = 0
    for (const [bin, held] of this.bins.entries()) {
      if (held.length === 0) continue
      const sorted = new Float64Array(held.length)
      for (let at = 0; at < held.length; at++) {
        const posting = (held[at] as number) & (POSTINGS - 1)
        sorted[at] = (held[at] as number) + 2 * ((numbers[posting >> 1] as number) - (posting >> 1))
      }
      writeBin(writer, bin * BIN_WIDTH, sorted.sort())
      stretch += held.length
      if (stretch > POSTINGS_AT_A_STRETCH) stretch = await setImmediate(0)
    }
    writer.endPage()
    return writer
  }
}

function writeBin(writer: PageWriter, firstKey: number, sorted: Float64Array): void {
  let postings: number[] = []
  for (let at = 0; at < sorted.length; at++) {
    const [value, next] = [sorted[at] as number, sorted[at + 1] ?? -1]
    const key = Math.floor(value / POSTINGS)
    // Of an entry's repeats, the strong one comes last.
    if (Math.floor(next / 2) !== Math.floor(value / 2)) postings.push(value & (POSTINGS - 1))
    if (Math.floor(next / POSTINGS) === key) continue
    writer.add(firstKey + key, postings)
    postings = []
  }
}
