import type { Context } from '../context.js'
import { eventBytes } from '../nostr/job-reply.js'
import { hostOf } from '../nostr/relay-url.js'
import { now } from '../runtime/clock.js'
import { Problem } from '../runtime/problem.js'
import { withSignal } from '../runtime/signals.js'
import { parseOrRefuse } from '../shapes/parse-or-refuse.js'
import type { LeftOut } from '../shapes/person.js'
import type { Budget } from '../shares/budget.js'
import { LimitMet } from '../shares/limit.js'
import { RATE_PART, type Standing } from '../shares/standing.js'
import { claimStranded, loadJob, markDated, markForwarded, type NewJob, type StoredJob } from '../store/jobs/jobs.js'
import { publish } from '../store/publishing/outbox.js'
import type { Answers, Exchange } from './answers.js'
import { withoutInput } from './discretion.js'
import { RelayInputs } from './inputs.js'
import { Later, type Notes, priceOf, type Target } from './job.js'
import type { Payments } from './payments/payments.js'
import { Syncs } from './syncs.js'
import { firstLane, type JobTask, LOWEST_PRIORITY, POOLS, type Pool, poolOf, queueJob, SLOW_POOL } from './tasks.js'

const STRANDED_MS = 3000
const PROGRESS_MS = 3000
/** After which a sync is offered again whose customer had too many running. */
const WAIT_SECONDS = 3
/** A job that goes on without a worker is looked at again after a tenth of its age, within these bounds. */
const RESUME_SECONDS = { least: 1, most: 60 }
/** Starts after which `unavailable` is the answer. */
const MAX_UNAVAILABLE = 2
/** A job that throws is given up after this many starts; one that never gets to throw, just before the queue would. */
const MAX_FAILURES = 5
const MAX_STARTS = 24
/** A larger answer is not stored for a customer who has run out of room since the job was taken. */
const SMALL_ANSWER_BYTES = 8000
/** Each time that a job gives way, it falls this far behind in the queue. */
const GIVING_WAY_PRIORITY = 10
const GAVE_WAY = 'this takes long, and others are waiting; it will go on later, and what it has found is kept'

interface Attempt {
  task: JobTask
  pool: Pool
  notes: Notes
  stored: StoredJob
  exchange: Exchange
  signal: AbortSignal
}

/** Takes a stored call from its queue task to its final answer. */
export class Runner<Abilities> {
  private readonly running = new Map<string, AbortController>()
  private readonly syncs = new Syncs()
  private readonly hosts: Budget
  private readonly relayInputs: RelayInputs

  constructor(
    private readonly context: Context,
    private readonly abilities: Abilities,
    private readonly answers: Answers<Abilities>,
    private readonly payments: Payments,
  ) {
    this.hosts = context.shares.budget('dials-of-host', { limit: context.config.dvm.rate_limit.per_host_per_minute })
    this.relayInputs = new RelayInputs(context, answers, (url) => this.mayDial({ url }, 'returning'))
  }

  /** Stops the job, if it runs in this process. Its final answer was stored by whoever cancelled it. */
  abort(id: string): void {
    this.running.get(id)?.abort()
  }

  /** For a job that was stored a moment ago with no task. If this fails, `queueStranded` picks it up. */
  runDirectly(job: NewJob, stop: AbortSignal): Promise<void> {
    const fresh = { isForwarded: false, isPaid: false, receivedMs: Date.now(), dated: 0, answer: null }
    return this.run('job-quick', { id: job.id, priority: 0 }, stop, 1, { ...job, ...fresh, state: 'queued' })
  }

  queueStranded(): Promise<void> {
    const { db, queue } = this.context
    return db.sql.begin(async (sql) => {
      for (const id of await claimStranded(sql, STRANDED_MS))
        await queueJob(queue, sql, 'job-quick', { id, priority: 0 })
    })
  }

  /** Frees the workers of long jobs where others need them. Call it about twice a second. */
  makeWay(): void {
    this.syncs.makeWay((pool) => this.context.queue.waiting(pool).due)
  }

  async run(pool: Pool, task: JobTask, stop: AbortSignal, starts: number, known?: StoredJob): Promise<void> {
    const { lane } = POOLS[pool]
    const givingWay = new AbortController()
    const cancelled = new AbortController()
    // Before the row is read, so that no cancellation falls between the two.
    this.running.set(task.id, cancelled)
    try {
      const stored = known ?? (await loadJob(this.context.db.sql, task.id))
      if (stored?.state !== 'queued' || (stored.isForwarded && lane !== 'sync' && !task.later)) return
      if (lane === 'sync' && !this.syncs.begin(task, stored.customer, pool, givingWay)) {
        return await queueJob(this.context.queue, this.context.db.sql, pool, task, now() + WAIT_SECONDS)
      }
      const exchange = await this.answers.open(stored)
      // What has been paid for is done, however late.
      const expiresAt = stored.isPaid ? undefined : exchange.channel.expiresAt
      const timeoutMs = expiresAt === undefined ? undefined : Math.max(0, expiresAt * 1000 - Date.now())
      await withSignal({ parents: [stop, cancelled.signal, givingWay.signal], timeoutMs }, async (signal) => {
        const attempt = { task, pool, notes: { ...task.gaveWay?.notes }, stored, exchange, signal }
        try {
          if (starts >= MAX_STARTS) throw new Problem('unavailable', 'the job was interrupted too often; send it again')
          if (timeoutMs === 0) return await this.answers.fail(exchange, expired())
          await this.advance(attempt)
        } catch (error) {
          if (cancelled.signal.aborted) return
          stop.throwIfAborted()
          if (givingWay.signal.aborted) return await this.giveWay(attempt)
          await this.answers.fail(exchange, signal.aborted ? expired() : this.asRefusal(error, stored, starts))
        }
      })
    } finally {
      if (this.running.get(task.id) === cancelled) this.running.delete(task.id)
      this.syncs.end(task)
    }
  }

  /** Throws what is worth another try. */
  private asRefusal(error: unknown, { id, name, isPrivate }: StoredJob, starts: number): Problem {
    // A service that was being switched, or a wallet or signer that was away, may be back in a moment.
    if (error instanceof Problem && (error.code !== 'unavailable' || starts >= MAX_UNAVAILABLE)) return error
    const err = isPrivate ? withoutInput(error) : error
    if (starts < MAX_FAILURES) throw err
    this.context.log.error({ component: 'dvm', job: name, id, err }, 'giving a job up')
    return new Problem('unavailable', 'the job failed inside the bot; try again later')
  }

  private async advance(attempt: Attempt): Promise<void> {
    const { task, pool, notes, stored, exchange, signal } = attempt
    const { config, db, queue } = this.context
    const { id, customer, standing, isPrivate } = stored
    const { channel, tab } = exchange
    const { lane } = POOLS[pool]
    const isAdmin = config.admin.allowed_pubkeys.includes(customer)
    const job = this.answers.jobOf(stored)
    if (!job) throw new Problem('unavailable', 'this job is not offered')
    const order = channel.order(job)
    const params = parseOrRefuse(job.params, order.params, 'param ')
    let progressAt = Date.now()
    let telling: Promise<void> | undefined
    const progress = (text: string): void => {
      this.syncs.noteProgress(task, text)
      if (Date.now() - progressAt < PROGRESS_MS) return
      progressAt = Date.now()
      telling = this.answers.progress(exchange, text)
    }
    const conclude = async (result: unknown): Promise<void> => {
      // What an interrupted handler returns is not the answer.
      signal.throwIfAborted()
      this.syncs.end(task)
      await telling
      if (result instanceof Later) return this.postpone(attempt, result)
      const reply = await channel.answer(job, params, result)
      const isRationed =
        !isAdmin && !stored.isPaid && job.lane !== 'sync' && eventBytes(reply.event) > SMALL_ANSWER_BYTES
      const noRoom = isRationed && this.context.reserve.refusal(customer, standing)
      if (noRoom) throw noRoom
      await this.answers.finish(exchange, 'done', reply)
    }
    if (task.later) return conclude(await job.resume?.(task.id, task.later.soFar, this.abilities))
    const resolved = await this.relayInputs.resolve(order.inputs, job, stored, signal)
    if (!resolved)
      return queueJob(queue, db.sql, pool, task, now() + (Date.now() - stored.receivedMs < 60_000 ? 1 : 10))
    const input = parseOrRefuse(job.input, resolved.inputs, 'input: ')

    const asked = { id, customer, input, params }
    if (lane === firstLane(job) && !stored.isPaid && !isAdmin) {
      await job.precheck?.(asked, this.abilities)
      const targets = job.targets?.(input, params) ?? []
      // What an encrypted job finds is not stored, and so answers no other.
      await this.admit(isPrivate ? targets.map(({ url }) => ({ url })) : targets, standing, signal)
      const price = priceOf(job, params, config.dvm.prices)
      if (price) return this.payments.request(exchange, price, signal)
    }
    if (!stored.isForwarded) await this.answers.begin(exchange, job, stored.isPaid)
    if (lane !== job.lane) {
      return db.sql.begin(async (sql) => {
        if (await markForwarded(sql, task.id, channel.dated))
          await queueJob(queue, sql, poolOf(job.lane, standing), task)
      })
    }

    const result = await job.run(
      {
        ...asked,
        standing,
        notes,
        omitted: resolved.omitted,
        output: order.output,
        age: now() - stored.askedAt,
        isPrivate,
        signal,
        contact: channel.contact,
        progress,
        announce: (lines) => channel.announce(lines),
        mayDial: (url) => isAdmin || this.mayDial({ url, sharedAs: `${id} ${url}` }, standing),
        sendLines: (pages, isGzip) => channel.sendLines(pages, isGzip, (sizes, relays) => tab.prepay(sizes, relays)),
      },
      this.abilities,
    )
    await conclude(naming(resolved.leftOut, result))
  }

  private async giveWay({ task, notes, exchange }: Attempt): Promise<void> {
    const { db, queue, shares } = this.context
    shares.noteMet('workers')
    await this.answers.progress(exchange, GAVE_WAY)
    const gaveWay = { times: (task.gaveWay?.times ?? 0) + 1, notes }
    const priority = Math.min(task.priority + GIVING_WAY_PRIORITY, LOWEST_PRIORITY)
    await db.sql.begin(async (sql) => {
      await markDated(sql, task.id, exchange.channel.dated)
      await queueJob(queue, sql, SLOW_POOL, { ...task, priority, gaveWay })
    })
  }

  /** Gives the worker back. Chunks go out now, since only this run has them. */
  private async postpone({ task, stored, exchange }: Attempt, later: Later<unknown>): Promise<void> {
    const { db, queue } = this.context
    const publications = exchange.tab.charge(await exchange.channel.interim())
    if (later.progress !== task.later?.progress) await this.answers.progress(exchange, later.progress)
    const age = (Date.now() - stored.receivedMs) / 1000
    const wait = Math.min(Math.max(age / 10, RESUME_SECONDS.least), RESUME_SECONDS.most)
    await db.sql.begin(async (sql) => {
      if (publications.length > 0) await publish(sql, publications)
      await markDated(sql, task.id, exchange.channel.dated)
      await queueJob(queue, sql, 'job-quick', { ...task, later }, Date.now() / 1000 + wait)
    })
  }

  private async admit(targets: Target[], standing: Standing, signal: AbortSignal): Promise<void> {
    const admit = async ({ url, sharedAs }: Target): Promise<void> => {
      const { dialer } = this.context
      if (!dialer.screen(url) && !this.mayDial({ url, sharedAs }, standing)) {
        throw new LimitMet(`too many jobs are aimed at ${hostOf(url)}`, this.hosts.waitSeconds(hostOf(url)))
      }
      const blocked = await dialer.vet(url, signal)
      if (blocked) throw new Problem('blocked', `${url}: ${blocked.message}`)
    }
    await Promise.all(targets.map(admit))
  }

  private mayDial({ url, sharedAs }: Target, standing: Standing): boolean {
    return this.hosts.take(hostOf(url), { sharedAs, part: RATE_PART[standing] })
  }
}

/** Every job that takes relays names those that were left out of its input. */
function naming(leftOut: LeftOut[], result: unknown): unknown {
  if (leftOut.length === 0) return result
  if (result instanceof Later) return new Later(naming(leftOut, result.soFar), result.progress)
  const { leftOut: own = [] } = result as { leftOut?: LeftOut[] }
  return { ...(result as object), leftOut: [...leftOut, ...own] }
}

function expired(): Problem {
  return new Problem('unavailable', 'the request expired before the job was done; set a later expiration')
}
