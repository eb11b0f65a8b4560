import type { Context } from '../context.js'
import { batched } from '../runtime/batcher.js'
import { Problem } from '../runtime/problem.js'
import { type Backlog, backlog, insertJobs, type NewJob } from '../store/jobs/jobs.js'
import { type Lane, taskName } from './tasks.js'

const BATCH = 200
/** Light jobs take milliseconds, so many more of them may wait. */
const LIGHT_QUEUE_FACTOR = 10
/** A new key's first job ranks with the job of a regular who has this many waiting. */
const NEWCOMER_PRIORITY = 5
const LOWEST_PRIORITY = 2 ** 15 - 1

interface Candidate extends NewJob {
  /** None for a job that is run directly. */
  lane: Lane | undefined
  isAdmin: boolean
}

type Admission = 'new' | 'duplicate' | Problem
export type Admit = (candidate: Candidate) => Promise<Admission>

/**
 * For each candidate, its priority in the queue or why there is no room. Whoever has the fewest jobs waiting
 * goes first, regulars have a head start, and new keys together get half of the room.
 */
function placeInQueue(candidates: Candidate[], { open, regulars }: Backlog, maxQueued: number): (number | Problem)[] {
  const counts = new Map(open.map(({ customer, isLight, count }) => [`${customer} ${isLight}`, count]))
  return candidates.map(({ customer, isLight, isAdmin }) => {
    if (isAdmin) return -1
    const keys = [`${customer} ${isLight}`, `null ${isLight}`]
    const [own = 0, all = 0] = keys.map((key) => counts.get(key))
    const room = maxQueued * (isLight ? LIGHT_QUEUE_FACTOR : 1)
    const isRegular = regulars.includes(customer)
    if (own >= room / 4) return new Problem('rate-limited', `you have ${own} unfinished jobs; wait for their answers`)
    if (all >= (isRegular ? room : room / 2))
      return new Problem('rate-limited', 'the queue is full; try again in a minute')
    for (const key of keys) counts.set(key, (counts.get(key) ?? 0) + 1)
    return Math.min(own + (isRegular ? 0 : NEWCOMER_PRIORITY), LOWEST_PRIORITY)
  })
}

/** Stores requests one batch at a time, so that a burst cannot slip past the queue's limit. */
export function admitting({ config, db }: Context): Admit {
  return batched(BATCH, async (candidates: Candidate[]): Promise<Admission[]> => {
    const customers = [...new Set(candidates.map(({ customer }) => customer))]
    const places = placeInQueue(candidates, await backlog(db.sql, customers), config.dvm.max_queued)
    const placed = candidates.flatMap(({ lane, ...job }, index) => {
      const priority = places[index]
      return typeof priority === 'number' ? { ...job, task: lane && { name: taskName(lane), priority } } : []
    })
    const inserted = await insertJobs(db.sql, placed)
    return candidates.map(({ id }, index) => {
      const place = places[index]
      return place instanceof Problem ? place : inserted.has(id) ? 'new' : 'duplicate'
    })
  })
}
