import { LimitMet } from '../shares/limit.js'
import { PART, type Standing } from '../shares/standing.js'
import type { OpenJobs } from '../store/jobs/jobs.js'
import { LOWEST_PRIORITY } from './tasks.js'

/** Light jobs take milliseconds, so many more of them may wait. */
const LIGHT_QUEUE_FACTOR = 10
/** Of the room: the most for one customer and for one kind of job. */
const MOST = { customer: 0.25, kind: 0.9 }
/** A kind of job that has less than this part of the room is let in whoever asks, until the queue is nearly full. */
const ASSURED = { kind: 0.1, upTo: 0.95 }
/** A first job ranks with the job of a regular who has this many waiting. */
const HANDICAP: Record<Standing, number> = { regular: 0, returning: 2, new: 5 }
const RETRY_SECONDS = 60

interface Asking {
  customer: string
  standing: Standing
  name: string
  isLight: boolean
}

/** Shares `dvm.max_queued` among customers and kinds of job. */
export class QueueRoom {
  private readonly counts = new Map<string, number>()

  constructor(
    open: OpenJobs[],
    private readonly maxQueued: number,
  ) {
    for (const { isLight, customer, name, count } of open) this.counts.set(`${isLight} ${customer ?? name}`, count)
  }

  /** Counts the job in and gives its priority, or says why there is no room. Whoever has the fewest waiting goes first. */
  enter({ customer, standing, name, isLight }: Asking): number | LimitMet {
    const keys = [customer, name, null].map((whose) => `${isLight} ${whose}`)
    const [own = 0, ofKind = 0, all = 0] = keys.map((key) => this.counts.get(key))
    const room = this.maxQueued * (isLight ? LIGHT_QUEUE_FACTOR : 1)
    if (own >= room * MOST.customer) return new LimitMet(`you have ${own} unfinished jobs`, RETRY_SECONDS)
    const isAssured = ofKind < room * ASSURED.kind && all < room * ASSURED.upTo
    if (!isAssured && (all >= room * PART[standing] || ofKind >= room * MOST.kind)) {
      return new LimitMet(
        `the queue is full for ${name} jobs${standing === 'new' ? ' from new keys' : ''}`,
        RETRY_SECONDS,
      )
    }
    for (const key of keys) this.counts.set(key, (this.counts.get(key) ?? 0) + 1)
    // A kind of job that is flooding the queue keeps no other kind waiting either.
    return Math.min(own + HANDICAP[standing] + (ofKind < room * ASSURED.kind ? 0 : 1), LOWEST_PRIORITY)
  }
}
