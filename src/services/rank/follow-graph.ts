/** Together these bound the memory. Lists are added best first, so it is the faintest that are left out. */
const MAX_KEYS = 1_000_000
const MAX_FOLLOWS = 50_000_000
const SLAB = 2 ** 18
/** Inside a string the quotes would be escaped, so this is always the start of a tag. */
const FOLLOW = '["p", "'
const KEY_LENGTH = 64
const HEX_KEY = /^[0-9a-f]{64}$/

export interface FollowList {
  /** The numbers of the keys that are followed. */
  targets: Uint32Array
  /** How many keys the list names, which share its weight. The graph may have had no room for some. */
  length: number
}

/** Who follows whom. Keys are numbered as they are first met, so the seeds come first. */
export class FollowGraph {
  readonly keys: string[] = []
  /** By the author's number. */
  readonly lists: (FollowList | undefined)[] = []
  readonly seeds: number
  follows = 0
  private readonly numbers = new Map<string, number>()
  /** Lists are views of a few large arrays, since an array of its own costs each more than its keys do. */
  private slab = new Uint32Array(0)
  /** For each key, one more than the number of the last author whose list named it. */
  private readonly lastFollower = new Uint32Array(MAX_KEYS)

  constructor(seeds: string[]) {
    for (const seed of seeds) this.numberOf(seed)
    this.seeds = this.keys.length
  }

  get isFull(): boolean {
    return this.follows >= MAX_FOLLOWS
  }

  /**
   * Takes a follow list by a key that is in the graph. A repeat, or the author's own key, counts for nothing. The tags are
   * JSON as PostgreSQL writes it, which is searched and not parsed: building millions of arrays would take most of the time.
   */
  addList(author: string, tags: string): void {
    const from = this.numbers.get(author)
    if (from === undefined) return
    const most = Math.ceil(tags.length / KEY_LENGTH)
    if (this.slab.length < most) this.slab = new Uint32Array(Math.max(SLAB, most))
    const { slab, lastFollower } = this
    let [count, leftOut] = [0, 0]
    lastFollower[from] = from + 1
    for (let at = tags.indexOf(FOLLOW); at >= 0; at = tags.indexOf(FOLLOW, at)) {
      at += FOLLOW.length
      if (tags[at + KEY_LENGTH] !== '"') continue
      const key = tags.slice(at, at + KEY_LENGTH)
      const target = this.numberOf(key)
      if (target === undefined) leftOut += Number(HEX_KEY.test(key))
      else if (lastFollower[target] !== from + 1) {
        lastFollower[target] = from + 1
        slab[count++] = target
      }
    }
    this.lists[from] = { targets: slab.subarray(0, count), length: count + leftOut }
    this.slab = slab.subarray(count)
    this.follows += count
  }

  private numberOf(key: string): number | undefined {
    const known = this.numbers.get(key)
    if (known !== undefined || this.keys.length >= MAX_KEYS || !HEX_KEY.test(key)) return known
    // A slice would keep the whole list's text in memory.
    const copy = Buffer.from(key, 'latin1').toString('latin1')
    this.numbers.set(copy, this.keys.length)
    this.lists.push(undefined)
    return this.keys.push(copy) - 1
  }
}
