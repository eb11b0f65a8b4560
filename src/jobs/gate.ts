import { Counter } from 'prom-client'
import type { Context } from '../context.js'
import { MAX_REQUEST_BYTES } from '../nostr/job-reply.js'
import { MINUTE, now } from '../runtime/clock.js'
import { Problem } from '../runtime/problem.js'
import type { NewJob } from '../store/jobs/jobs.js'
import { type Admit, admitting } from './admissions.js'
import { Allowance } from './allowance.js'
import type { Answers } from './answers.js'
import type { Call } from './door.js'
import type { Job } from './job.js'
import { firstLane } from './tasks.js'
import { DUPLICATE, refused, TAKEN, type Verdict, Verdicts } from './verdicts.js'

export const MAX_AHEAD_SECONDS = 10 * MINUTE
const MAX_IN_FLIGHT = 5000
/** A light job costs less than its way through the queue, so up to this many at once are run as soon as they are stored. */
const MAX_DIRECT = 128
const REFUSALS_PER_MINUTE = 60

/** Decides which calls become jobs: each once, and within the limits. */
export class Gate {
  private readonly allowance = new Allowance()
  private readonly verdicts = new Verdicts()
  private readonly admit: Admit
  private directRuns = 0
  private readonly turnedAway: Counter

  constructor(
    private readonly context: Context,
    private readonly answers: Answers,
    /** Never rejects. */
    private readonly runDirectly: (job: NewJob) => Promise<void>,
  ) {
    this.admit = admitting(context)
    const help = 'Requests that a limit turned away'
    this.turnedAway = new Counter({ name: 'relaysonde_jobs_limited_total', help, registers: [context.metrics] })
  }

  has(id: string): boolean {
    return this.verdicts.has(id)
  }

  /** `isLate` marks one found by catching up. It rejects if the call could not be stored: offer it again later. */
  take(call: Call, job: Job, isLate: boolean): Promise<Verdict> {
    return this.verdicts.once(call.id, async () => {
      if (this.verdicts.pending >= MAX_IN_FLIGHT)
        throw new Problem('rate-limited', 'the bot is busy; try again shortly')
      return this.decide(call, job, isLate)
    })
  }

  /** Notes a call that is a job already, so that a restart gives its customer no fresh allowance for that minute. */
  recall(call: Pick<Call, 'id' | 'customer' | 'askedAt'>): void {
    this.overRate(call, true)
    this.verdicts.remember(call.id, TAKEN)
  }

  private async decide(call: Call, job: Job, isLate: boolean): Promise<Verdict> {
    const { config } = this.context
    const isAdmin = config.admin.allowed_pubkeys.includes(call.customer)
    const row = { ...call, isLight: job.lane === 'quick' && !config.dvm.prices[job.name] }
    const tooFast = isAdmin ? undefined : this.overRate(call, isLate)
    if (tooFast) return this.refuse(row, new Problem('rate-limited', tooFast))
    if (Buffer.byteLength(JSON.stringify(call.record)) > MAX_REQUEST_BYTES) {
      return this.refuse(row, new Problem('invalid', `the request is larger than ${MAX_REQUEST_BYTES} bytes`))
    }
    const isDirect = row.isLight && !job.maxRelays && this.directRuns < MAX_DIRECT
    if (isDirect) this.directRuns++
    let running: Promise<void> | undefined
    try {
      const admission = await this.admit({ ...row, lane: isDirect ? undefined : firstLane(job), isAdmin })
      if (admission instanceof Problem) return await this.refuse(row, admission)
      if (admission === 'new' && isDirect) running = this.runDirectly(row)
      return admission === 'new' ? TAKEN : DUPLICATE
    } finally {
      if (isDirect) void Promise.resolve(running).then(() => this.directRuns--)
    }
  }

  /** A late request counts in the minute of its date: an hour's ordinary use must not look like a flood. */
  private overRate({ customer, askedAt }: Pick<Call, 'customer' | 'askedAt'>, isLate: boolean): string | undefined {
    const { per_minute, total_per_minute } = this.context.config.dvm.rate_limit
    const minute = isLate ? Math.floor(Math.min(askedAt, now()) / MINUTE) : ''
    if (!this.allowance.take(`customer ${customer} ${minute}`, per_minute)) {
      return `more than ${per_minute} jobs a minute; the rest of them get no reply, so wait a minute and send new ones`
    }
    return this.allowance.take(`all ${minute}`, total_per_minute) ? undefined : 'the bot is busy; try again in a minute'
  }

  /** A flood gets one reply a minute, not one each, and so costs neither signatures nor rows. */
  private async refuse(row: NewJob, problem: Problem): Promise<Verdict> {
    this.turnedAway.inc()
    const isTold =
      this.allowance.take(`told ${problem.code} ${row.customer}`, 1) && this.allowance.take('told', REFUSALS_PER_MINUTE)
    if (!isTold) return refused(`${problem.code}: ${problem.message}`)
    return (await this.answers.refuse(row, problem)) ? TAKEN : DUPLICATE
  }
}
