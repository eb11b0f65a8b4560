import { Problem } from '../../runtime/problem.js'
import { type Backlog, backlog, insertJobs, type NewJob } from '../../store/jobs.js'
import type { Context } from '../context.js'
import { type Lane, taskName } from './tasks.js'

const BATCH = 200
/** Light jobs take milliseconds, so many more of them may wait. */
const LIGHT_QUEUE_FACTOR = 10
const NEWCOMER_PRIORITY = 1000
const LOWEST_PRIORITY = 2 ** 15 - 1

interface Candidate extends NewJob {
  lane: Lane
  isAdmin: boolean
}

type Outcome = 'new' | 'duplicate' | Problem

/**
 * For each candidate in turn, its priority in the queue or why there is no room. Whoever has the fewest jobs waiting
 * goes first, regulars go before new keys, and new keys together get half of the room.
 */
function placeInQueue(candidates: Candidate[], { open, regulars }: Backlog, maxQueued: number): (number | Problem)[] {
  const counts = new Map(open.map(({ customer, isLight, count }) => [`${customer} ${isLight}`, count]))
  return candidates.map(({ request, isLight, isAdmin }) => {
    if (isAdmin) return -1
    const keys = [`${request.pubkey} ${isLight}`, `null ${isLight}`]
    const [own = 0, all = 0] = keys.map((key) => counts.get(key))
    const room = maxQueued * (isLight ? LIGHT_QUEUE_FACTOR : 1)
    const isRegular = regulars.includes(request.pubkey)
    if (own >= room / 4) return new Problem('rate-limited', `you have ${own} unfinished jobs; wait for their answers`)
    if (all >= (isRegular ? room : room / 2))
      return new Problem('rate-limited', 'the queue is full; try again in a minute')
    for (const key of keys) counts.set(key, (counts.get(key) ?? 0) + 1)
    return Math.min(own + (isRegular ? 0 : NEWCOMER_PRIORITY), LOWEST_PRIORITY)
  })
}

/** Stores requests one batch at a time, so that a burst cannot slip past the queue's limit, and shares a commit. */
export class Admissions {
  private readonly waiting: { candidate: Candidate; resolve(outcome: Outcome): void; reject(error: unknown): void }[] =
    []
  private isStoring = false

  constructor(private readonly context: Context) {}

  admit(candidate: Candidate): Promise<Outcome> {
    return new Promise((resolve, reject) => {
      this.waiting.push({ candidate, resolve, reject })
      if (!this.isStoring) void this.drain()
    })
  }

  private async drain(): Promise<void> {
    this.isStoring = true
    while (this.waiting.length > 0) {
      const batch = this.waiting.splice(0, BATCH)
      try {
        const outcomes = await this.store(batch.map(({ candidate }) => candidate))
        for (const [index, outcome] of outcomes.entries()) batch[index]?.resolve(outcome)
      } catch (error) {
        for (const { reject } of batch) reject(error)
      }
    }
    this.isStoring = false
  }

  private async store(candidates: Candidate[]): Promise<Outcome[]> {
    const { config, db } = this.context
    const customers = [...new Set(candidates.map(({ request }) => request.pubkey))]
    const places = placeInQueue(candidates, await backlog(db.sql, customers), config.dvm.max_queued)
    const placed = candidates.flatMap((candidate, index) => {
      const priority = places[index]
      return typeof priority === 'number' ? { ...candidate, task: { name: taskName(candidate.lane), priority } } : []
    })
    const inserted = await insertJobs(db.sql, placed)
    return candidates.map(({ request }, index) => {
      const place = places[index]
      return place instanceof Problem ? place : inserted.has(request.id) ? 'new' : 'duplicate'
    })
  }
}
