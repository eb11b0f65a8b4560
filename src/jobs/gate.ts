import { Counter } from 'prom-client'
import type { Context } from '../context.js'
import { MAX_REQUEST_BYTES } from '../nostr/job-reply.js'
import { MINUTE } from '../runtime/clock.js'
import { Problem } from '../runtime/problem.js'
import type { Budget } from '../shares/budget.js'
import { LimitMet } from '../shares/limit.js'
import { PART } from '../shares/standing.js'
import type { NewJob } from '../store/jobs/jobs.js'
import { ANSWER_BYTES, ROW_BYTES } from '../store/shares/footprints.js'
import { Admissions } from './admissions.js'
import type { Answers } from './answers.js'
import type { Call } from './door.js'
import type { Job } from './job.js'
import { Rates } from './rates.js'
import { firstLane } from './tasks.js'
import { DUPLICATE, refused, TAKEN, type Verdict, Verdicts } from './verdicts.js'

export const MAX_AHEAD_SECONDS = 10 * MINUTE
const MAX_IN_FLIGHT = 5000
const STORED_REFUSALS_PER_MINUTE = 120

/** Decides which calls become jobs: each once, and within the limits. */
export class Gate {
  private readonly verdicts = new Verdicts()
  private readonly rates: Rates
  private readonly admissions: Admissions
  /** Each customer hears of one kind of refusal once a minute. */
  private readonly told: Budget
  private readonly stored: Budget
  private readonly turnedAway: Counter

  constructor(
    private readonly context: Context,
    private readonly answers: Answers,
    /** Never rejects. */
    runDirectly: (job: NewJob) => Promise<void>,
  ) {
    this.rates = new Rates(context)
    this.admissions = new Admissions(context, this.rates, runDirectly)
    this.told = context.shares.budget('refusals-to-customer', { limit: 1 })
    this.stored = context.shares.budget('refusals-stored', { limit: STORED_REFUSALS_PER_MINUTE })
    const help = 'Requests that a limit turned away'
    this.turnedAway = new Counter({ name: 'relaysonde_jobs_limited_total', help, registers: [context.metrics] })
  }

  has(id: string): boolean {
    return this.verdicts.has(id)
  }

  /**
   * `isLate` marks one found by catching up, and `fault` one that its door has found cause to refuse. It rejects if the
   * call could not be stored: offer it again later.
   */
  take(call: Call, job: Job, isLate: boolean, fault?: Problem): Promise<Verdict> {
    return this.verdicts.once(call.id, async () => {
      if (this.verdicts.pending >= MAX_IN_FLIGHT) throw new LimitMet('the bot is busy', 5)
      return this.decide(call, job, isLate, fault)
    })
  }

  /** Notes a call that is a job already, so that a restart gives its customer no fresh allowance for that minute. */
  recall(call: Pick<Call, 'id' | 'customer' | 'askedAt'>): void {
    const late = { ...call, isLate: true }
    if (!this.rates.takeOwn(late)) this.rates.takeTotal(late, 'regular')
    this.verdicts.remember(call.id, TAKEN)
  }

  private async decide(call: Call, job: Job, isLate: boolean, fault?: Problem): Promise<Verdict> {
    const { config } = this.context
    const isAdmin = config.admin.allowed_pubkeys.includes(call.customer)
    const row = { ...call, isLight: job.lane === 'quick' && !config.dvm.prices[job.name] }
    const bytes = Buffer.byteLength(JSON.stringify(call.record))
    const tooFast = isAdmin ? undefined : this.rates.takeOwn({ ...call, isLate })
    const tooLarge =
      bytes > MAX_REQUEST_BYTES && new Problem('invalid', `the request is larger than ${MAX_REQUEST_BYTES} bytes`)
    const problem = fault ?? tooFast ?? tooLarge
    if (problem) return this.refuse({ ...row, standing: 'new' }, bytes, problem)
    const mayRunDirectly = row.isLight && !job.maxRelays
    const admission = await this.admissions.admit({ job: row, lane: firstLane(job), bytes, mayRunDirectly, isLate })
    // Whoever sends a flood is read no further until it has its verdicts.
    if (admission.job.standing === 'new') await this.context.shares.precedence.clear
    if (admission.limit) return this.refuse(admission.job, bytes, admission.limit)
    return admission.isDuplicate ? DUPLICATE : TAKEN
  }

  /** A few refusals a minute are stored and answered like jobs. The rest cost no row, and are left to the door to pass on. */
  private async refuse(job: NewJob, bytes: number, problem: Problem): Promise<Verdict> {
    const { reserve } = this.context
    const { customer, standing } = job
    this.turnedAway.inc()
    const verdict = refused(`${problem.code}: ${problem.message}`)
    if (!this.told.take(`${problem.code} ${customer}`)) return verdict
    if (reserve.refusal(customer, standing) || !this.stored.take('all', { part: PART[standing] })) {
      return { ...verdict, isUntold: true }
    }
    reserve.charge(customer, ROW_BYTES.job + bytes + ANSWER_BYTES)
    return (await this.answers.refuse(job, problem)) ? TAKEN : DUPLICATE
  }
}
