import { setImmediate } from 'node:timers/promises'
import { MOST_ENTRIES, PageWriter } from './postings.js'

const FIRST_SIZE = 1024
const POSTINGS_AT_A_STRETCH = 100_000

function doubled(array: Int32Array): Int32Array {
  const larger = new Int32Array(2 * array.length)
  larger.set(array)
  return larger
}

/** Numbers keys from 0 as they come. A Map would put each of them on the heap, and take three times as long. */
class KeyNumbers {
  readonly keys: number[] = []
  /** A key's number plus one, at the first free place from its hash on. */
  private slots = new Int32Array(FIRST_SIZE)

  of(key: number): number {
    const place = this.placeOf(key)
    const held = this.slots[place] as number
    if (held > 0) return held - 1
    this.slots[place] = this.keys.push(key)
    if (2 * this.keys.length > this.slots.length) {
      this.slots = new Int32Array(4 * this.slots.length)
      for (const [number, each] of this.keys.entries()) this.slots[this.placeOf(each)] = number + 1
    }
    return this.keys.length - 1
  }

  private placeOf(key: number): number {
    const { slots, keys } = this
    let place = key & (slots.length - 1)
    while (slots[place] !== 0 && keys[(slots[place] as number) - 1] !== key) place = (place + 1) & (slots.length - 1)
    return place
  }
}

/** Where the items of each value, from 0 and below `count`, begin when they are sorted. */
function startsOf(values: Int32Array, count: number): Int32Array {
  const starts = new Int32Array(count + 1)
  for (let at = 0; at < values.length; at++) (starts[(values[at] as number) + 1] as number)++
  for (let value = 0; value < count; value++) (starts[value + 1] as number) += starts[value] as number
  return starts
}

/** Takes postings in any order, repeats too, and gives them as pages. It sorts by counting, which compares nothing. */
export class PostingSorter {
  size = 0
  private readonly numbers = new KeyNumbers()
  /** For each posting, the number of its key. */
  private keys: Int32Array = new Int32Array(FIRST_SIZE)
  private postings: Int32Array = new Int32Array(FIRST_SIZE)

  add(key: number, posting: number): void {
    if (this.size === this.keys.length) [this.keys, this.postings] = [doubled(this.keys), doubled(this.postings)]
    this.keys[this.size] = this.numbers.of(key)
    this.postings[this.size++] = posting
  }

  /** Entry `n` gets the number `renumbered[n]`. Others have the thread every few milliseconds. */
  async pages(renumbered: number[]): Promise<Pick<PageWriter, 'pages' | 'postings'>> {
    const keys = this.keys.subarray(0, this.size)
    const starts = startsOf(keys, this.numbers.keys.length)
    const sorted = this.sorted(renumbered, starts.slice())
    const writer = new PageWriter()
    let stretch = Infinity
    for (const key of Float64Array.from(this.numbers.keys).sort()) {
      if (stretch > POSTINGS_AT_A_STRETCH) stretch = await setImmediate(0)
      const number = this.numbers.of(key)
      const [start, end] = [starts[number] as number, starts[number + 1] as number]
      writer.add(key, sorted, start, end)
      stretch += end - start
    }
    writer.endPage()
    return writer
  }

  /** By key, and within a key in order. `next` has the place at which each key begins, and is used up. */
  private sorted(renumbered: number[], next: Int32Array): Uint16Array {
    const { size } = this
    const postings = new Int32Array(size)
    for (let at = 0; at < size; at++) {
      const posting = this.postings[at] as number
      postings[at] = 2 * (renumbered[posting >> 1] as number) + (posting & 1)
    }
    const ends = startsOf(postings, 2 * MOST_ENTRIES)
    const keys = new Int32Array(size)
    for (let at = 0; at < size; at++) keys[(ends[postings[at] as number] as number)++] = this.keys[at] as number
    const sorted = new Uint16Array(size)
    for (let at = 0, posting = 0; at < size; at++) {
      while ((ends[posting] as number) <= at) posting++
      sorted[(next[keys[at] as number] as number)++] = posting
    }
    return sorted
  }
}
