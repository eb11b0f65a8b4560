import { LimitMet, type Party } from './limit.js'
import type { Precedence } from './precedence.js'
import type { TimeUsed } from './time-used.js'

export interface LinePlan {
  /** What waits in it, in the plural: "costly queries". */
  what: string
  /** How many run at once. */
  places: number
  /** Of those, for one party. Default: all. */
  perParty?: number
  /** Beyond so many waiting, the party that has used most is refused. Default: any number. */
  mostWaiting?: number
  /** A party that has used more time than this leaves the last free place to others. Default: none does. */
  heavyMs?: number
}

const RETRY_SECONDS = 20
/** The work of a party that has used more time than this is bulk work. */
const BULK_MS = 50

interface Waiter {
  start(): void
  refuse(reason: unknown): void
}

/** Shares a few places by time: whoever has used least goes next, and is charged for as long as the work takes. */
export class Line {
  private readonly waiting = new Map<Party, Waiter[]>()
  private readonly running = new Map<Party, number>()
  private waitingCount = 0
  private runningCount = 0

  constructor(
    private readonly plan: LinePlan,
    private readonly time: TimeUsed,
    private readonly onRefusal: () => void = () => {},
    private readonly precedence?: Precedence,
  ) {}

  get isIdle(): boolean {
    return this.runningCount + this.waitingCount === 0
  }

  /** Rejects with the signal's reason if it aborts before the work has begun, and with LimitMet if too many wait. */
  async run<T>(party: Party, work: () => PromiseLike<T>, signal?: AbortSignal): Promise<T> {
    signal?.throwIfAborted()
    // Whoever waits could not have had a place that is free.
    if (this.mayStart(party)) this.occupy(party, 1)
    else await this.wait(party, signal)
    if (this.precedence?.clear && this.time.of(party) > BULK_MS) await this.precedence.clear
    const startedAt = performance.now()
    try {
      return await work()
    } finally {
      this.time.charge(party, performance.now() - startedAt)
      this.occupy(party, -1)
      this.startNext()
    }
  }

  private mayStart(party: Party): boolean {
    const { places, perParty = places, heavyMs } = this.plan
    const free = places - this.runningCount
    if (free === 0 || (this.running.get(party) ?? 0) >= perParty) return false
    return free > 1 || heavyMs === undefined || this.time.of(party) <= heavyMs
  }

  private occupy(party: Party, change: number): void {
    const count = (this.running.get(party) ?? 0) + change
    if (count > 0) this.running.set(party, count)
    else this.running.delete(party)
    this.runningCount += change
  }

  private wait(party: Party, signal?: AbortSignal): Promise<void> {
    return new Promise((resolve, reject) => {
      const own = this.waiting.get(party) ?? []
      const abort = (): void => waiter.refuse(signal?.reason)
      const leave = (): void => {
        signal?.removeEventListener('abort', abort)
        own.splice(own.indexOf(waiter), 1)
        if (own.length === 0) this.waiting.delete(party)
        this.waitingCount--
      }
      const waiter: Waiter = {
        start: () => {
          leave()
          this.occupy(party, 1)
          resolve()
        },
        refuse: (reason) => {
          leave()
          reject(reason)
        },
      }
      signal?.addEventListener('abort', abort)
      own.push(waiter)
      this.waiting.set(party, own)
      if (++this.waitingCount > (this.plan.mostWaiting ?? Infinity)) this.refuseHeaviest()
    })
  }

  private startNext(): void {
    while (this.runningCount < this.plan.places) {
      let next: Waiter | undefined
      let least = Infinity
      for (const [party, [first]] of this.waiting) {
        const used = this.time.of(party)
        if (used < least && this.mayStart(party)) [next, least] = [first, used]
      }
      if (!next) return
      next.start()
    }
  }

  private refuseHeaviest(): void {
    let last: Waiter | undefined
    let most = 0
    for (const [party, own] of this.waiting) {
      // Of parties that have used nothing yet, the one that asks for most.
      const weight = (this.time.of(party) + 1) * own.length
      if (weight >= most) [last, most] = [own.at(-1), weight]
    }
    this.onRefusal()
    last?.refuse(new LimitMet(`too many ${this.plan.what} are waiting`, RETRY_SECONDS))
  }
}
