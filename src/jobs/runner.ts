import type { Context } from '../context.js'
import { refuseUnknownParams } from '../doors/chat/command.js'
import { resultLines } from '../doors/chat/result-text.js'
import { pageUrlOf } from '../doors/nip90/announcements.js'
import { Delivery } from '../doors/nip90/delivery.js'
import type { Replies, Thread } from '../doors/nip90/replies.js'
import { expirationOf, type NostrEvent } from '../nostr/event.js'
import { cipherOf, isMessage } from '../nostr/job-request.js'
import { hostOf } from '../nostr/relay-url.js'
import { now } from '../runtime/clock.js'
import { codeOf, Problem } from '../runtime/problem.js'
import { withSignal } from '../runtime/signals.js'
import { parseOrRefuse } from '../shapes/parse-or-refuse.js'
import type { LeftOut } from '../shapes/person.js'
import { claimStranded, loadJob, markDated, markForwarded, type NewJob, type StoredJob } from '../store/jobs/jobs.js'
import { Allowance } from './allowance.js'
import { RelayInputs } from './inputs.js'
import { type Job, Later, type Target } from './job.js'
import type { Payments } from './payments/payments.js'
import { firstLane, type JobTask, type Lane, queueJob, SYNCS_FOR_A_CUSTOMER } from './tasks.js'

const STRANDED_MS = 3000
const TURN_SECONDS = 3
/** A job that goes on without a worker is looked at again after a tenth of its age, within these bounds. */
const RESUME_SECONDS = { least: 1, most: 60 }
/** Starts after which `unavailable` is the answer. */
const MAX_UNAVAILABLE = 2
/** A job that throws is given up after this many starts; one that never gets to throw, just before the queue would. */
const MAX_FAILURES = 5
const MAX_STARTS = 24

interface Attempt {
  task: JobTask
  lane: Lane
  stored: StoredJob
  thread: Thread
  signal: AbortSignal
}

/** Takes a stored request from its queue task to its final answer. */
export class Runner<Abilities> {
  private readonly running = new Map<string, AbortController>()
  /** The customers of the running syncs, by job. */
  private readonly syncs = new Map<string, string>()
  private readonly hosts = new Allowance()
  private readonly relayInputs: RelayInputs

  constructor(
    private readonly context: Context,
    private readonly jobs: readonly Job<Abilities>[],
    private readonly abilities: Abilities,
    private readonly replies: Replies,
    private readonly payments: Payments,
  ) {
    this.relayInputs = new RelayInputs(context, (url) => this.mayDial(url))
  }

  /** Stops the job, if it runs in this process. Its final answer was stored by whoever cancelled it. */
  abort(id: string): void {
    this.running.get(id)?.abort()
  }

  /** For a job that was stored a moment ago with no task. If this fails, `queueStranded` picks it up. */
  async runDirectly({ request, name }: NewJob, stop: AbortSignal): Promise<void> {
    const fresh = { isForwarded: false, isPaid: false, receivedMs: Date.now(), dated: 0, answer: null }
    await this.run('quick', { id: request.id, priority: 0 }, stop, 1, {
      request,
      name,
      state: 'queued',
      ...fresh,
    }).catch((err) => this.context.log.debug({ component: 'dvm', err }, 'a job will go through the queue'))
  }

  queueStranded(): Promise<void> {
    const { db, queue } = this.context
    return db.sql.begin(async (sql) => {
      for (const id of await claimStranded(sql, STRANDED_MS)) await queueJob(queue, sql, 'quick', { id, priority: 0 })
    })
  }

  async run(lane: Lane, task: JobTask, stop: AbortSignal, starts: number, known?: StoredJob): Promise<void> {
    const cancelled = new AbortController()
    // Before the row is read, so that no cancellation falls between the two.
    this.running.set(task.id, cancelled)
    try {
      const stored = known ?? (await loadJob(this.context.db.sql, task.id))
      if (stored?.state !== 'queued' || (stored.isForwarded && lane !== 'sync' && !task.later)) return
      if (lane === 'sync' && !this.takeTurn(stored.request)) {
        return await queueJob(this.context.queue, this.context.db.sql, lane, task, now() + TURN_SECONDS)
      }
      const thread = await this.replies.open(stored)
      // What has been paid for is done, however late.
      const expiresAt = stored.isPaid ? undefined : expirationOf(stored.request)
      const timeoutMs = expiresAt === undefined ? undefined : Math.max(0, expiresAt * 1000 - Date.now())
      await withSignal({ parents: [stop, cancelled.signal], timeoutMs }, async (signal) => {
        try {
          if (starts >= MAX_STARTS) throw new Problem('unavailable', 'the job was interrupted too often; send it again')
          if (timeoutMs === 0) return await this.replies.fail(thread, expired())
          await this.advance({ task, lane, stored, thread, signal })
        } catch (error) {
          if (cancelled.signal.aborted) return
          stop.throwIfAborted()
          await this.replies.fail(thread, signal.aborted ? expired() : this.asRefusal(error, thread, starts))
        }
      })
    } finally {
      if (this.running.get(task.id) === cancelled) for (const map of [this.running, this.syncs]) map.delete(task.id)
    }
  }

  private takeTurn({ id, pubkey }: NostrEvent): boolean {
    if ([...this.syncs.values()].filter((customer) => customer === pubkey).length >= SYNCS_FOR_A_CUSTOMER) return false
    this.syncs.set(id, pubkey)
    return true
  }

  /** Throws what is worth another try. */
  private asRefusal(error: unknown, { request, name }: Thread, starts: number): Problem {
    // A service that was being switched, or a wallet or signer that was away, may be back in a moment.
    if (error instanceof Problem && (error.code !== 'unavailable' || starts >= MAX_UNAVAILABLE)) return error
    // An error's message may quote the input.
    const err = cipherOf(request) ? new Error(`an encrypted job failed (${codeOf(error)})`) : error
    if (starts < MAX_FAILURES) throw err
    this.context.log.error({ component: 'dvm', job: name, id: request.id, err }, 'giving a job up')
    return new Problem('unavailable', 'the job failed inside the bot; try again later')
  }

  private async advance(attempt: Attempt): Promise<void> {
    const { task, lane, stored, thread, signal } = attempt
    const { config, db, log, queue } = this.context
    const { request, order } = thread
    const job = this.jobs.find(({ kind }) => kind === request.kind)
    if (!job) throw new Problem('unavailable', 'this job is not offered')
    if (!order) throw new Problem('invalid', "cannot read the content; encrypt a JSON list of tags to the bot's key")
    if (isMessage(request)) refuseUnknownParams(job, order.params)
    const params = parseOrRefuse(job.params, order.params, 'param ')
    const delivery = new Delivery(this.replies, thread, (err) => log.debug({ err }, 'progress was not sent'))
    const conclude = async (outcome: unknown): Promise<void> => {
      // What an interrupted handler returns is not the answer.
      signal.throwIfAborted()
      if (outcome instanceof Later) await this.postpone(attempt, delivery, outcome)
      else if (isMessage(request)) await this.answerInWords(thread, job, params, outcome)
      else await delivery.finish(outcome, (larger) => job.shrink?.(larger, params))
    }
    if (task.later) return conclude(await job.resume?.(task.id, task.later.soFar, this.abilities))
    const resolved = await this.relayInputs.resolve(order.inputs, job, thread, signal)
    if (!resolved)
      return queueJob(queue, db.sql, lane, task, now() + (Date.now() - stored.receivedMs < 60_000 ? 1 : 10))
    const input = parseOrRefuse(job.input, resolved.inputs, 'input: ')

    const isAdmin = config.admin.allowed_pubkeys.includes(request.pubkey)
    const isPrivate = cipherOf(request) !== undefined
    const asked = { id: request.id, customer: request.pubkey, input, params }
    if (lane === firstLane(job) && !stored.isPaid && !isAdmin) {
      await job.precheck?.(asked, this.abilities)
      const targets = job.targets?.(input, params) ?? []
      // What an encrypted job finds is not stored, and so answers no other.
      await this.admit(isPrivate ? targets.map(({ url }) => ({ url })) : targets, signal)
      const price = config.dvm.prices[job.name]
      if (price) return this.payments.request(thread, price, signal)
    }
    if (!stored.isForwarded) await this.replies.begin(thread, stored.isPaid)
    if (lane !== job.lane) {
      return db.sql.begin(async (sql) => {
        if (await markForwarded(sql, task.id, thread.dated)) await queueJob(queue, sql, job.lane, task)
      })
    }

    const result = await job.run(
      {
        ...asked,
        omitted: resolved.omitted,
        output: order.output,
        age: now() - request.created_at,
        isPrivate,
        signal,
        progress: delivery.progress,
        mayDial: (url) => isAdmin || this.mayDial(url),
        sendLines: delivery.sendLines,
      },
      this.abilities,
    )
    await conclude(naming(resolved.leftOut, result))
  }

  private async answerInWords(
    thread: Thread,
    job: Job,
    params: Record<string, unknown>,
    result: unknown,
  ): Promise<void> {
    const reachedBy = thread.relays.map(({ url }) => url)
    const reader = { customer: thread.request.pubkey, params, pageUrl: pageUrlOf(this.context.config), reachedBy }
    await this.replies.finish(thread, 'done', await this.replies.say(thread, resultLines(job, result, reader)))
  }

  /** Gives the worker back. Chunks go out now, since only this run has them. */
  private async postpone({ task, thread }: Attempt, delivery: Delivery, later: Later<unknown>): Promise<void> {
    const { db, queue } = this.context
    const chunks = await delivery.signedChunks()
    if (later.progress !== task.later?.progress) await this.replies.processing(thread, later.progress)
    const age = (Date.now() - thread.receivedMs) / 1000
    const wait = Math.min(Math.max(age / 10, RESUME_SECONDS.least), RESUME_SECONDS.most)
    await db.sql.begin(async (sql) => {
      if (chunks.length > 0) await this.replies.store(sql, thread, chunks)
      await markDated(sql, task.id, thread.dated)
      await queueJob(queue, sql, 'quick', { ...task, later }, Date.now() / 1000 + wait)
    })
  }

  private async admit(targets: Target[], signal: AbortSignal): Promise<void> {
    const admit = async ({ url, sharedAs }: Target): Promise<void> => {
      const { dialer } = this.context
      if (!dialer.screen(url) && !this.mayDial(url, sharedAs)) {
        throw new Problem('rate-limited', `too many jobs are aimed at ${hostOf(url)}; try again in a minute`)
      }
      const blocked = await dialer.vet(url, signal)
      if (blocked) throw new Problem('blocked', `${url}: ${blocked.message}`)
    }
    await Promise.all(targets.map(admit))
  }

  private mayDial(url: string, sharedAs?: string): boolean {
    return this.hosts.take(hostOf(url), this.context.config.dvm.rate_limit.per_host_per_minute, sharedAs)
  }
}

/** Every job that takes relays names those that were left out of its input. */
function naming(leftOut: LeftOut[], outcome: unknown): unknown {
  if (leftOut.length === 0) return outcome
  return outcome instanceof Later
    ? new Later(naming(leftOut, outcome.soFar), outcome.progress)
    : { ...(outcome as object), leftOut }
}

function expired(): Problem {
  return new Problem('unavailable', 'the request expired before the job was done; set a later expiration')
}
