import type { Context } from '../context.js'
import { batched } from '../runtime/batcher.js'
import { Problem } from '../runtime/problem.js'
import { LimitMet } from '../shares/limit.js'
import type { Standing } from '../shares/standing.js'
import { bannedAmong } from '../store/erasure/bans.js'
import { insertJobs, type NewJob, openJobs } from '../store/jobs/jobs.js'
import { ANSWER_BYTES, ROW_BYTES } from '../store/shares/footprints.js'
import { standings } from '../store/shares/standings.js'
import { QueueRoom } from './queue-room.js'
import type { Rates } from './rates.js'
import { type Lane, poolOf } from './tasks.js'

const BATCH = 200
/** The standings of customers who are not new are remembered, up to so many and for so long. */
const REMEMBERED = { most: 10_000, ms: 60_000 }
/** A light job costs less than its way through the queue, so up to this many at once are run as soon as they are stored. */
const MAX_DIRECT: Record<Standing, number> = { new: 32, returning: 96, regular: 128 }

export interface Candidate {
  job: Omit<NewJob, 'standing' | 'task'>
  lane: Lane
  /** Of its record. */
  bytes: number
  mayRunDirectly: boolean
  isLate: boolean
}

export interface Admission {
  job: NewJob
  /** Why it was not stored. */
  limit?: Problem
  isDuplicate?: boolean
}

/**
 * Stores requests one batch at a time, so that a burst cannot slip past a limit. Each standing has a line of its own, so
 * that nobody who has been served before waits behind a flood of new keys.
 */
export class Admissions {
  private readonly lines = { new: this.line('new'), returning: this.line('returning'), regular: this.line('regular') }
  private readonly lookUp = batched(BATCH, (customers: string[]) => standings(this.context.db.sql, customers))
  private readonly remembered = new Map<string, { standing: Standing; until: number }>()
  private directRuns = 0

  constructor(
    private readonly context: Context,
    private readonly rates: Rates,
    /** Never rejects. */
    private readonly runDirectly: (job: NewJob) => Promise<void>,
  ) {}

  async admit(candidate: Candidate): Promise<Admission> {
    const { config, shares } = this.context
    const { id, customer } = candidate.job
    const isAdmin = config.admin.allowed_pubkeys.includes(customer)
    const standing = isAdmin ? 'regular' : (this.recall(customer) ?? (await this.learn(customer)))
    if (standing !== 'new') shares.precedence.begin(id)
    const admission = await this.lines[standing](candidate)
    if (admission.limit || admission.isDuplicate) shares.precedence.end(id)
    return admission
  }

  private recall(customer: string): Standing | undefined {
    const known = this.remembered.get(customer)
    return known && known.until > performance.now() ? known.standing : undefined
  }

  private async learn(customer: string): Promise<Standing> {
    const standing = await this.lookUp(customer)
    if (this.remembered.size >= REMEMBERED.most) this.remembered.clear()
    if (standing !== 'new') this.remembered.set(customer, { standing, until: performance.now() + REMEMBERED.ms })
    return standing
  }

  private line(standing: Standing): (candidate: Candidate) => Promise<Admission> {
    return batched(BATCH, (candidates: Candidate[]) => this.admitAll(candidates, standing))
  }

  private async admitAll(candidates: Candidate[], standing: Standing): Promise<Admission[]> {
    const { config, db, queue, reserve, shares } = this.context
    if (standing === 'new') await shares.precedence.clear
    const customers = [...new Set(candidates.map(({ job }) => job.customer))]
    const [open, banned] = await Promise.all([openJobs(db.sql, customers), bannedAmong(db.sql, customers)])
    const room = new QueueRoom(open, config.dvm.max_queued)
    // Under a flood, new keys get no more than their few workers.
    const isBackedUp = standing === 'new' && queue.waiting(poolOf('quick', standing)).due > BATCH
    let direct = isBackedUp ? Infinity : this.directRuns
    const judged = candidates.map((candidate): Admission => {
      const { customer } = candidate.job
      const isAdmin = config.admin.allowed_pubkeys.includes(customer)
      const job = { ...candidate.job, standing }
      if (banned.has(customer) && !isAdmin) return { job, limit: new Problem('restricted', 'this key is banned here') }
      const priority = isAdmin ? -1 : this.place(job, candidate, room)
      if (priority instanceof LimitMet) return { job, limit: priority }
      reserve.charge(customer, ROW_BYTES.job + candidate.bytes + ANSWER_BYTES)
      if (!candidate.mayRunDirectly || direct >= MAX_DIRECT[job.standing]) {
        return { job: { ...job, task: { name: poolOf(candidate.lane, job.standing), priority } } }
      }
      direct++
      return { job }
    })
    const placed = judged.flatMap(({ job, limit }) => (limit ? [] : job))
    const inserted = placed.length > 0 ? await insertJobs(db.sql, placed) : new Set()
    return judged.map(({ job, limit }) => {
      if (limit) return { job, limit }
      if (!inserted.has(job.id)) return { job, isDuplicate: true }
      if (!job.task) this.start(job)
      return { job }
    })
  }

  private place(job: NewJob, { isLate }: Candidate, room: QueueRoom): number | LimitMet {
    const { reserve, shares } = this.context
    const limit = this.rates.takeTotal({ ...job, isLate }, job.standing) ?? reserve.refusal(job.customer, job.standing)
    if (limit) return limit
    const place = room.enter(job)
    if (place instanceof LimitMet) shares.noteMet('queue')
    return place
  }

  private start(job: NewJob): void {
    this.directRuns++
    void this.runDirectly(job).then(() => this.directRuns--)
  }
}
