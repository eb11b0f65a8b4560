import type { Party } from './limit.js'

const HALF_LIFE_MS = 30_000
/** Less is as good as nothing, and is forgotten. */
const LEAST_MS = 1

/** The time that each party has lately had of something. It counts half for every 30 s that have passed. */
export class TimeUsed {
  private readonly used = new Map<Party, number>()
  private halvedAt: number

  constructor(private readonly clock: () => number = () => performance.now()) {
    this.halvedAt = clock()
  }

  /** In milliseconds. */
  of(party: Party): number {
    this.fade()
    return this.used.get(party) ?? 0
  }

  charge(party: Party, ms: number): void {
    this.used.set(party, this.of(party) + ms)
  }

  private fade(): void {
    const halvings = Math.floor((this.clock() - this.halvedAt) / HALF_LIFE_MS)
    if (halvings === 0) return
    this.halvedAt += halvings * HALF_LIFE_MS
    for (const [party, ms] of this.used) {
      const left = ms / 2 ** halvings
      if (left < LEAST_MS) this.used.delete(party)
      else this.used.set(party, left)
    }
  }
}
