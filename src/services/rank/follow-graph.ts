/** Together these bound the memory. Lists are added best first, so it is the faintest that are left out. */
const MAX_KEYS = 1_000_000
const MAX_FOLLOWS = 50_000_000
const SLAB = 2 ** 18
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

  constructor(seeds: string[]) {
    for (const seed of seeds) this.numberOf(seed)
    this.seeds = this.keys.length
  }

  get isFull(): boolean {
    return this.follows >= MAX_FOLLOWS
  }

  /** Takes the tags of a follow list by a key that is in the graph. A repeat, or the author's own key, counts for nothing. */
  addList(author: string, tags: string[][]): void {
    const from = this.numbers.get(author)
    if (from === undefined) return
    const targets = new Set<number>()
    let leftOut = 0
    for (const [name, key] of tags) {
      if (name !== 'p' || key === undefined) continue
      const target = this.numberOf(key)
      if (target === undefined) leftOut += Number(HEX_KEY.test(key))
      else if (target !== from) targets.add(target)
    }
    if (this.slab.length < targets.size) this.slab = new Uint32Array(Math.max(SLAB, targets.size))
    const view = this.slab.subarray(0, targets.size)
    view.set([...targets])
    this.slab = this.slab.subarray(targets.size)
    this.lists[from] = { targets: view, length: targets.size + leftOut }
    this.follows += targets.size
  }

  private numberOf(key: string): number | undefined {
    const known = this.numbers.get(key)
    if (known !== undefined || this.keys.length >= MAX_KEYS || !HEX_KEY.test(key)) return known
    this.numbers.set(key, this.keys.length)
    this.lists.push(undefined)
    return this.keys.push(key) - 1
  }
}
