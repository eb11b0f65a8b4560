import type { Context } from '../../context.js'
import type { ReadHome } from '../../doors/chat/addresses.js'
import { MessageDoor } from '../../doors/chat/door.js'
import { Messages } from '../../doors/chat/messages.js'
import { HEARTBEAT_SECONDS } from '../../doors/nip90/announcements.js'
import { Announcer } from '../../doors/nip90/announcer.js'
import { cancelJobs, DELETION_KIND } from '../../doors/nip90/cancellation.js'
import { Inbox } from '../../doors/nip90/inbox.js'
import { Replies, type Sender } from '../../doors/nip90/replies.js'
import { RequestGate, refused, type Verdict } from '../../doors/nip90/request-gate.js'
import type { Job } from '../../jobs/job.js'
import { Payments } from '../../jobs/payments/payments.js'
import { Runner } from '../../jobs/runner.js'
import { type JobTask, LANE_WORKERS, type Lane, taskName } from '../../jobs/tasks.js'
import { GIFT_WRAP, LEGACY_MESSAGE } from '../../nostr/direct-message.js'
import type { NostrEvent } from '../../nostr/event.js'
import { ZAP_RECEIPT_KIND } from '../../nostr/zap.js'
import type { Background } from '../../runtime/background.js'
import type { Component, Counts, Cyclic, Health, ReportsHealth } from '../../runtime/component.js'
import { Problem } from '../../runtime/problem.js'
import { finishBy } from '../../runtime/signals.js'
import { isDiskFull } from '../../store/database.js'
import { CANCELLED_CHANNEL, pruneJobs } from '../../store/jobs/jobs.js'
import { type Checker, Watcher } from '../watches/watcher.js'

const TEND_MS = 500
const DISK_FULL = "requests cannot be stored: the database's disk is full"
/** Longer than the wait before a home relay's requests are read again. */
const DISK_FULL_MS = 15_000

/** What `app.ts` hands to the DVM besides the context. */
export interface DvmParts<Abilities> {
  /** The allow-list: no other kind is ever read as a job. */
  jobs: readonly Job<Abilities>[]
  /** Those that only a direct message can ask for. */
  messageJobs?: readonly Job<Abilities>[]
  abilities: Abilities
  sender: Sender
  checker: Checker
  walletUrl?: string
}

/** Takes jobs, as NIP-90 requests and as direct messages. */
export class Dvm<Abilities> implements Component, Cyclic, ReportsHealth {
  readonly intervalSeconds = HEARTBEAT_SECONDS
  private readonly allJobs: readonly Job<Abilities>[]
  private readonly replies: Replies
  private readonly gate: RequestGate
  private readonly payments: Payments
  private readonly runner: Runner<Abilities>
  private background: Background
  private readonly stops: (() => unknown)[] = []
  private diskFullUntil = 0
  private running?: { inbox: Inbox; announcer: Announcer; messages: Messages }

  constructor(
    private readonly context: Context,
    private readonly parts: DvmParts<Abilities>,
  ) {
    this.background = context.supervisor.begin('dvm')
    const readHome: ReadHome = async (filter) => (await this.running?.inbox.stored(filter))?.events ?? []
    this.allJobs = [...parts.jobs, ...(parts.messageJobs ?? [])]
    this.replies = new Replies(context, parts.sender, this.allJobs, readHome)
    this.payments = new Payments(context, parts.jobs, this.replies, parts.walletUrl)
    this.runner = new Runner(context, this.allJobs, parts.abilities, this.replies, this.payments)
    this.gate = new RequestGate(context, this.replies, (job) => this.runner.runDirectly(job, this.background.signal))
  }

  async enable(): Promise<void> {
    const { context, replies, payments, runner } = this
    const { jobs, sender, checker } = this.parts
    this.background = context.supervisor.begin('dvm')
    const { signal } = this.background
    const watcher = new Watcher(context, checker, replies)
    const announcer = new Announcer(context, jobs, sender, payments.lud16)
    const kinds = jobs.map(({ kind }) => kind)
    const inbox = new Inbox(context, kinds, this.gate, (event, isLate) => this.route(event, isLate), signal)
    const door = new MessageDoor(context, this.allJobs, this.gate, replies, signal)
    const messages = new Messages(context, door, announcer, signal)
    await messages.begin()
    this.running = { inbox, announcer, messages }

    this.stops.push(await context.db.listen(CANCELLED_CHANNEL, (id) => runner.abort(id)), () => watcher.settled())
    for (const [lane, concurrency] of Object.entries(LANE_WORKERS) as [Lane, number][]) {
      const run = (task: JobTask, stop: AbortSignal, starts: number): Promise<void> =>
        runner.run(lane, task, stop, starts)
      context.queue.work(this.background, { task: taskName(lane), concurrency, run })
    }
    this.stops.push(inbox.open(), () => messages.settled())
    await announcer.announceJobs()
    this.keep('listening', TEND_MS, () => inbox.tend())
    this.keep('looking up invoices', TEND_MS, () => payments.lookUp((filter) => inbox.stored(filter), signal))
    this.keep('finding stranded jobs', 2 * TEND_MS, () => runner.queueStranded())
    this.keep('watching relays', 2 * TEND_MS, () => watcher.tend(signal))
    this.keep('announcing', 2 * TEND_MS, async () => {
      await announcer.introduce(inbox.reachable)
      await messages.tend(inbox.reachable)
    })
  }

  async disable(deadline?: AbortSignal): Promise<void> {
    this.running = undefined
    await finishBy(
      deadline,
      Promise.all([this.background.stop(deadline), ...this.stops.splice(0).map((stop) => stop())]),
    )
    this.payments.close()
  }

  async cycle(): Promise<Counts> {
    const heartbeats = (await this.running?.announcer.heartbeat()) ?? 0
    await this.running?.messages.door.prune()
    return { heartbeats, pruned: await pruneJobs(this.context.db.sql) }
  }

  health(): Health {
    const health = this.running?.inbox.health() ?? { status: 'ok' }
    const trouble = Date.now() < this.diskFullUntil ? DISK_FULL : this.payments.trouble
    return trouble
      ? { ...health, status: 'degraded', detail: [health.detail, trouble].filter(Boolean).join('; ') }
      : health
  }

  /** Takes a verified event that was written to the bot's own relay. */
  async accept(event: NostrEvent): Promise<Verdict> {
    if (!this.running) return refused('blocked: this process takes no jobs')
    return this.route(event, false).catch((err) => {
      this.context.log.debug({ component: 'dvm', err }, 'an event could not be taken')
      const isBusy = err instanceof Problem && err.code === 'rate-limited'
      return refused(`${isBusy ? 'rate-limited' : 'error'}: it could not be taken now; send it again shortly`)
    })
  }

  private async route(event: NostrEvent, isLate: boolean): Promise<Verdict> {
    const job = this.parts.jobs.find(({ kind }) => kind === event.kind)
    if (job) return this.gate.take(event, job, isLate).catch((error) => this.noteFailure(error))
    if (this.running && [GIFT_WRAP, LEGACY_MESSAGE].includes(event.kind)) return this.running.messages.accept(event)
    if (event.kind === DELETION_KIND) return cancelJobs(this.context.db.sql, this.replies, event)
    if (event.kind === ZAP_RECEIPT_KIND) return this.payments.takeZap(event, this.background.signal)
    const kinds = this.parts.jobs.map(({ kind }) => kind).join(', ')
    return refused(
      `blocked: this relay takes only job requests (kinds ${kinds}), their cancellations, zaps and messages to the bot`,
    )
  }

  private noteFailure(error: unknown): never {
    if (!isDiskFull(error)) throw error
    if (Date.now() >= this.diskFullUntil) this.context.log.warn({ component: 'dvm', err: error }, DISK_FULL)
    this.diskFullUntil = Date.now() + DISK_FULL_MS
    throw error
  }

  private keep(name: string, everyMs: number, step: () => Promise<void>): void {
    this.background.loop({ name, everyMs, step })
  }
}
