import { Counter } from 'prom-client'
import type { Context } from '../../context.js'
import { type Admit, admitting } from '../../jobs/admissions.js'
import { Allowance } from '../../jobs/allowance.js'
import type { Job } from '../../jobs/job.js'
import { firstLane } from '../../jobs/tasks.js'
import { expirationOf, type NostrEvent, tagValues } from '../../nostr/event.js'
import { MAX_REQUEST_BYTES } from '../../nostr/job-reply.js'
import { isMessage } from '../../nostr/job-request.js'
import { DAY, HOUR, MINUTE, now } from '../../runtime/clock.js'
import { Problem } from '../../runtime/problem.js'
import type { NewJob } from '../../store/jobs/jobs.js'
import type { Replies } from './replies.js'

export const MAX_AGE_SECONDS = HOUR
/** A program has given up after an hour. A person is still glad of an answer the next morning. */
export const MAX_MESSAGE_AGE_SECONDS = DAY
export const MAX_AHEAD_SECONDS = 10 * MINUTE
const MAX_REMEMBERED = 100_000
const MAX_IN_FLIGHT = 5000
/** A light job costs less than its way through the queue, so up to this many at once are run as soon as they are stored. */
const MAX_DIRECT = 128
const REFUSALS_PER_MINUTE = 60

/** As a relay's OK has it. */
export interface Verdict {
  ok: boolean
  message: string
}

export const TAKEN: Verdict = { ok: true, message: '' }
const DUPLICATE: Verdict = { ok: true, message: 'duplicate: the request was taken before' }
export const refused = (message: string): Verdict => ({ ok: false, message })

/** Decides on each event once, however many relays bring it. */
export class Verdicts {
  private readonly remembered = new Map<string, Verdict>()
  private readonly inFlight = new Map<string, Promise<Verdict>>()

  get pending(): number {
    return this.inFlight.size
  }

  has(id: string): boolean {
    return this.remembered.has(id)
  }

  /** If `decide` rejects, nothing is remembered. */
  async once(id: string, decide: () => Promise<Verdict>): Promise<Verdict> {
    const earlier = this.remembered.get(id) ?? this.inFlight.get(id)
    if (earlier) return (await earlier).ok ? DUPLICATE : earlier
    const deciding = decide().then((verdict) => this.remember(id, verdict))
    this.inFlight.set(id, deciding)
    return deciding.finally(() => this.inFlight.delete(id))
  }

  remember(id: string, verdict: Verdict): Verdict {
    this.remembered.set(id, verdict)
    // In bulk: taking a Map's first key again and again gets slower with each one deleted.
    if (this.remembered.size > MAX_REMEMBERED) {
      for (const oldest of [...this.remembered.keys()].slice(0, MAX_REMEMBERED / 10)) this.remembered.delete(oldest)
    }
    return verdict
  }
}

/** Decides which verified requests become jobs: each once, and within the limits. */
export class RequestGate {
  private readonly allowance = new Allowance()
  private readonly verdicts = new Verdicts()
  private readonly admit: Admit
  private directRuns = 0
  private readonly turnedAway: Counter

  constructor(
    private readonly context: Context,
    private readonly replies: Replies,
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

  /** `isLate` marks one found by catching up. It rejects if the request could not be stored: offer it again later. */
  async take(request: NostrEvent, job: Job, isLate: boolean): Promise<Verdict> {
    const unfit = this.has(request.id) ? undefined : this.whyUnfit(request)
    if (unfit) return refused(unfit)
    return this.verdicts.once(request.id, async () => {
      if (this.verdicts.pending >= MAX_IN_FLIGHT)
        throw new Problem('rate-limited', 'the bot is busy; try again shortly')
      return this.decide(request, job, isLate)
    })
  }

  /** Notes a request that is a job already, so that a restart gives its customer no fresh allowance for that minute. */
  recall(request: NostrEvent): void {
    this.overRate(request, true)
    this.verdicts.remember(request.id, TAKEN)
  }

  private whyUnfit(request: NostrEvent): string | undefined {
    const providers = tagValues(request, 'p')
    if (providers.length > 0 && !providers.includes(this.context.signer.pubkey)) {
      return 'blocked: the request names another provider in its p tag'
    }
    const maxAge = isMessage(request) ? MAX_MESSAGE_AGE_SECONDS : MAX_AGE_SECONDS
    if (request.created_at < now() - maxAge) return 'invalid: the request is more than an hour old'
    if (request.created_at > now() + MAX_AHEAD_SECONDS) return 'invalid: the request is dated ahead; check your clock'
    return (expirationOf(request) ?? Infinity) <= now() ? 'invalid: the request has expired' : undefined
  }

  private async decide(request: NostrEvent, job: Job, isLate: boolean): Promise<Verdict> {
    const { config } = this.context
    const isAdmin = config.admin.allowed_pubkeys.includes(request.pubkey)
    const row = { request, name: job.name, isLight: job.lane === 'quick' && !config.dvm.prices[job.name] }
    const tooFast = isAdmin ? undefined : this.overRate(request, isLate)
    if (tooFast) return this.refuse(row, new Problem('rate-limited', tooFast))
    if (Buffer.byteLength(JSON.stringify(request)) > MAX_REQUEST_BYTES) {
      return this.refuse(row, new Problem('invalid', `the request is larger than ${MAX_REQUEST_BYTES} bytes`))
    }
    const isDirect = row.isLight && !job.maxRelays && this.directRuns < MAX_DIRECT
    if (isDirect) this.directRuns++
    let running: Promise<void> | undefined
    try {
      const outcome = await this.admit({ ...row, lane: isDirect ? undefined : firstLane(job), isAdmin })
      if (outcome instanceof Problem) return await this.refuse(row, outcome)
      if (outcome === 'new' && isDirect) running = this.runDirectly(row)
      return outcome === 'new' ? TAKEN : DUPLICATE
    } finally {
      if (isDirect) void Promise.resolve(running).then(() => this.directRuns--)
    }
  }

  /** A late request counts in the minute of its date: an hour's ordinary use must not look like a flood. */
  private overRate({ pubkey, created_at }: NostrEvent, isLate: boolean): string | undefined {
    const { per_minute, total_per_minute } = this.context.config.dvm.rate_limit
    const minute = isLate ? Math.floor(Math.min(created_at, now()) / MINUTE) : ''
    if (!this.allowance.take(`customer ${pubkey} ${minute}`, per_minute)) {
      return `more than ${per_minute} jobs a minute; the rest of them get no reply, so wait a minute and send new ones`
    }
    return this.allowance.take(`all ${minute}`, total_per_minute) ? undefined : 'the bot is busy; try again in a minute'
  }

  /** A flood gets one reply a minute, not one each, and so costs neither signatures nor rows. */
  private async refuse(row: NewJob, problem: Problem): Promise<Verdict> {
    const { request } = row
    this.turnedAway.inc()
    const isTold =
      this.allowance.take(`told ${problem.code} ${request.pubkey}`, 1) &&
      this.allowance.take('told', REFUSALS_PER_MINUTE)
    if (!isTold) return refused(`${problem.code}: ${problem.message}`)
    return (await this.replies.refuse(row, problem)) ? TAKEN : DUPLICATE
  }
}
