// The lists that say which entries of a segment have a key. A *posting* is an entry's number times two, plus one if the
// key is strong there. A page holds lists in the order of their keys, each as numbers of seven bits a byte: the step from
// the key before, the list's length in bytes, and the steps between its postings. A posting takes little over a byte.

/** What a posting can number. */
export const MOST_ENTRIES = 2 ** 15

/** A search reads the whole page of a key. A list that is longer than this has a page to itself. */
const PAGE_BYTES = 1000

export interface PostingPage {
  firstKey: number
  lastKey: number
  lists: Buffer
}

/** Gives the place after it. */
function write(bytes: Buffer, start: number, value: number): number {
  let [at, rest] = [start, value]
  while (rest >= 128) {
    const higher = Math.floor(rest / 128)
    bytes[at++] = rest - higher * 128 + 128
    rest = higher
  }
  bytes[at] = rest
  return at + 1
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

/** Takes lists in the order of their keys. */
export class PageWriter {
  readonly pages: PostingPage[] = []
  /** Distinct ones. */
  postings = 0
  /** Each has room for a list of all entries. */
  private readonly page = Buffer.allocUnsafe(2 * MOST_ENTRIES)
  private readonly list = Buffer.allocUnsafe(2 * MOST_ENTRIES)
  private length = 0
  private firstKey = 0
  private lastKey = 0

  /** The key's postings stand in `sorted` from `start` and below `end`. Of an entry's repeats, the last is kept. */
  add(key: number, sorted: Uint16Array, start: number, end: number): void {
    const { page, list } = this
    let listLength = 0
    for (let at = start, before = 0; at < end; at++) {
      const posting = sorted[at] as number
      if (at + 1 < end && (sorted[at + 1] as number) >> 1 === posting >> 1) continue
      listLength = write(list, listLength, posting - before)
      before = posting
      this.postings++
    }
    if (this.length + listLength > PAGE_BYTES) this.endPage()
    if (this.length === 0) this.firstKey = key
    this.length = write(page, write(page, this.length, key - this.lastKey), listLength)
    for (let at = 0; at < listLength; at++) page[this.length++] = list[at] as number
    this.lastKey = key
  }

  endPage(): void {
    const { firstKey, lastKey, page, length } = this
    if (length > 0) this.pages.push({ firstKey, lastKey, lists: Buffer.from(page.subarray(0, length)) })
    this.length = 0
    this.lastKey = 0
  }
}
