import type { Context } from '../context.js'
import { batched } from '../runtime/batcher.js'
import { Problem } from '../runtime/problem.js'
import { LimitMet } from '../shares/limit.js'
import type { Standing } from '../shares/standing.js'
import { bannedAmong } from '../store/erasure/bans.js'
import { backlog, insertJobs, type NewJob } from '../store/jobs/jobs.js'
import { ANSWER_BYTES, ROW_BYTES } from '../store/shares/footprints.js'
import { QueueRoom } from './queue-room.js'
import type { Rates } from './rates.js'
import { type Lane, poolOf } from './tasks.js'

const BATCH = 200
/** A light job costs less than its way through the queue, so up to this many at once are run as soon as they are stored. */
const MAX_DIRECT: Record<Standing, number> = { new: 16, returning: 96, regular: 128 }

export interface Candidate {
  job: Omit<NewJob, 'standing' | 'task'>
  lane: Lane
  /** Of its record. */
  bytes: number
  mayRunDirectly: boolean
  isLate: boolean
}

export type Admission = 'new' | 'duplicate' | { job: NewJob; limit: Problem }

/** Stores requests one batch at a time, so that a burst cannot slip past a limit. */
export class Admissions {
  readonly admit = batched(BATCH, (candidates: Candidate[]) => this.admitAll(candidates))
  private directRuns = 0

  constructor(
    private readonly context: Context,
    private readonly rates: Rates,
    /** Never rejects. */
    private readonly runDirectly: (job: NewJob) => Promise<void>,
  ) {}

  private async admitAll(candidates: Candidate[]): Promise<Admission[]> {
    const { config, db, reserve } = this.context
    const customers = [...new Set(candidates.map(({ job }) => job.customer))]
    const [{ open, standings }, banned] = await Promise.all([
      backlog(db.sql, customers),
      bannedAmong(db.sql, customers),
    ])
    const room = new QueueRoom(open, config.dvm.max_queued)
    let direct = this.directRuns
    const judged = candidates.map((candidate): { job: NewJob; limit?: Problem } => {
      const { customer } = candidate.job
      const isAdmin = config.admin.allowed_pubkeys.includes(customer)
      const job = { ...candidate.job, standing: isAdmin ? 'regular' : (standings[customer] ?? 'new') }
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
      if (!inserted.has(job.id)) return 'duplicate'
      if (!job.task) this.start(job)
      return 'new'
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
