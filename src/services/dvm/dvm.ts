import type { Context } from '../../context.js'
import { Addresses, type ReadHome } from '../../doors/chat/addresses.js'
import { ChatDoor } from '../../doors/chat/door.js'
import { Letters } from '../../doors/chat/letters.js'
import { Messages } from '../../doors/chat/messages.js'
import { Redelivery } from '../../doors/chat/redelivery.js'
import { FEED_KIND } from '../../doors/feed/door.js'
import type { Feed } from '../../doors/feed/feed.js'
import { openFeeds } from '../../doors/feed/open.js'
import { HEARTBEAT_SECONDS } from '../../doors/nip90/announcements.js'
import { Announcer } from '../../doors/nip90/announcer.js'
import { cancelJobs, DELETION_KIND } from '../../doors/nip90/cancellation.js'
import type { Sender } from '../../doors/nip90/channel.js'
import { Nip90Door } from '../../doors/nip90/door.js'
import { Inbox } from '../../doors/nip90/inbox.js'
import { ReplyRelays } from '../../doors/reply-relays.js'
import { Answers } from '../../jobs/answers.js'
import { Gate } from '../../jobs/gate.js'
import type { Job } from '../../jobs/job.js'
import { Payments } from '../../jobs/payments/payments.js'
import { Runner } from '../../jobs/runner.js'
import { type JobTask, POOLS, type Pool, SLOW_POOL } from '../../jobs/tasks.js'
import { refused, type Verdict } from '../../jobs/verdicts.js'
import { GIFT_WRAP, LEGACY_MESSAGE } from '../../nostr/direct-message.js'
import type { NostrEvent } from '../../nostr/event.js'
import type { Signer } from '../../nostr/signer.js'
import { ZAP_RECEIPT_KIND } from '../../nostr/zap.js'
import type { Background } from '../../runtime/background.js'
import {
  type Component,
  type Counts,
  type Cyclic,
  degradedBy,
  type Health,
  type ReportsHealth,
} from '../../runtime/component.js'
import type { Loop, LoopPlan } from '../../runtime/loop.js'
import { span } from '../../runtime/wording.js'
import { LimitMet } from '../../shares/limit.js'
import { isDiskFull } from '../../store/database.js'
import { CANCELLED_CHANNEL, pruneJobs } from '../../store/jobs/jobs.js'
import { type Checker, Watcher } from '../watches/watcher.js'

const TEND_MS = 500
const ALL_POOLS = Object.keys(POOLS) as Pool[]
/** Health is degraded once a job that has not begun has waited this long for a worker. */
const LONG_WAIT_SECONDS = 120
const DISK_FULL = "requests cannot be stored: the database's disk is full"
/** Longer than the wait before a home relay's requests are read again. */
const DISK_FULL_MS = 15_000

/** What `app.ts` hands to the DVM besides the context. */
export interface DvmParts<Abilities> {
  /** The allow-list: no other kind is ever read as a job. */
  jobs: readonly Job<Abilities>[]
  /** Those that only a direct message can ask for. */
  messageJobs?: readonly Job<Abilities>[]
  /** All that there are; `dvm.feeds` chooses among them. */
  feeds?: readonly Feed[]
  /** Gives the key that is kept under a name. */
  keyNamed(name: string): Promise<Signer>
  abilities: Abilities
  sender: Sender
  checker: Checker
  walletUrl?: string
}

/** The component that takes jobs: it builds the runner and the doors, and leads each event that comes in to its door. */
export class Dvm<Abilities> implements Component, Cyclic, ReportsHealth {
  readonly intervalSeconds = HEARTBEAT_SECONDS
  /** It works while the component is disabled too. */
  readonly letters: Letters
  private readonly answers: Answers<Abilities>
  private readonly gate: Gate
  private readonly payments: Payments
  private readonly runner: Runner<Abilities>
  private readonly nip90: Nip90Door<Abilities>
  private readonly relays: ReplyRelays
  private background: Background
  private diskFullUntil = 0
  private running?: { inbox: Inbox; announcer: Announcer; messages: Messages; feeds: Nip90Door }

  constructor(
    private readonly context: Context,
    private readonly parts: DvmParts<Abilities>,
  ) {
    const { jobs, sender, abilities, walletUrl } = parts
    const relays = new ReplyRelays(context)
    const readHome: ReadHome = async (filter) => (await this.running?.inbox.stored(filter))?.events ?? []
    this.relays = relays
    this.background = context.supervisor.begin('dvm')
    this.letters = new Letters(context, new Addresses(context, relays, readHome))
    this.answers = new Answers(context)
    this.payments = new Payments(context, this.answers, walletUrl)
    this.runner = new Runner(context, abilities, this.answers, this.payments)
    this.gate = new Gate(context, this.answers, (job) =>
      this.background.spawn('running a job', this.runner.runDirectly(job, this.background.signal)),
    )
    this.nip90 = new Nip90Door(context, { jobs, gate: this.gate, relays, sender })
  }

  async enable(): Promise<void> {
    const { context, answers, letters, payments, runner } = this
    const { jobs, messageJobs = [], feeds: known = [], keyNamed, sender, checker } = this.parts
    const background = context.supervisor.begin('dvm')
    this.background = background
    const chat = new ChatDoor(context, [...jobs, ...messageJobs], this.gate, letters, background)
    const feeds = await openFeeds(
      context,
      { known, keyNamed, gate: this.gate, relays: this.relays, sender },
      background,
    )
    for (const door of [this.nip90, chat, feeds]) answers.addDoor(door)
    const watcher = new Watcher(context, checker, answers, letters)
    const announcer = new Announcer(context, jobs, sender, payments.lud16)
    const inbox = new Inbox(context, this.nip90, feeds, (event, isLate) => this.hear(event, isLate), background)
    const messages = new Messages(context, chat, announcer, background)
    await messages.begin()
    this.running = { inbox, announcer, messages, feeds }

    background.signal.addEventListener('abort', await context.db.listen(CANCELLED_CHANNEL, (id) => runner.abort(id)))
    context.reserve.start(background)
    for (const pool of ALL_POOLS) {
      const run = (task: JobTask, stop: AbortSignal, starts: number): Promise<void> =>
        runner.run(pool, task, stop, starts)
      context.queue.work(background, { task: pool, concurrency: POOLS[pool].workers, run })
    }
    inbox.open()
    await announcer.announceJobs()
    const keep = (name: string, everyMs: number, step: LoopPlan['step']): Loop =>
      background.loop({ name, everyMs, step })
    keep('following open jobs', TEND_MS, () => inbox.tend())
    keep('looking up invoices', TEND_MS, (signal) => payments.lookUp((filter) => inbox.stored(filter), signal))
    keep('finding stranded jobs', 2 * TEND_MS, () => runner.queueStranded())
    keep('freeing workers', TEND_MS, async () => runner.makeWay())
    keep('watching relays', 2 * TEND_MS, () => watcher.tend(background))
    const redelivery = new Redelivery(context, letters.addresses)
    keep('sending messages again', 2 * TEND_MS, (signal) => redelivery.step(signal))
    keep('introducing the monitor', 2 * TEND_MS, (signal) => announcer.introduceMonitor(signal))
    keep('announcing', 2 * TEND_MS, async () => {
      await announcer.introduce(inbox.reachable)
      await messages.tend(inbox.reachable)
    })
  }

  async disable(deadline?: AbortSignal): Promise<void> {
    this.running = undefined
    await this.background.stop(deadline)
    this.payments.close()
  }

  async cycle(): Promise<Counts> {
    const heartbeats = (await this.running?.announcer.heartbeat()) ?? 0
    await this.running?.messages.door.prune()
    return { heartbeats, pruned: await pruneJobs(this.context.db.sql) }
  }

  health(): Health {
    const { inbox, messages } = this.running ?? {}
    const trouble = Date.now() < this.diskFullUntil ? DISK_FULL : this.payments.trouble
    const waited = (pools: Pool[]): number =>
      Math.max(...pools.map((pool) => this.context.queue.waiting(pool).waitedSeconds))
    const unbegun = waited(ALL_POOLS.filter((pool) => pool !== SLOW_POOL))
    const backlog = unbegun >= LONG_WAIT_SECONDS ? `a job has waited ${span(unbegun)} for a worker` : undefined
    const health = degradedBy(backlog, degradedBy(trouble, degradedBy(messages?.trouble, inbox?.health())))
    return { ...health, oldestWaitingSeconds: waited(ALL_POOLS) }
  }

  /** Takes a verified event that was written to the bot's own relay. */
  async accept(event: NostrEvent): Promise<Verdict> {
    if (!this.running) return refused('blocked: this process takes no jobs')
    return this.route(event, false).catch((err) => {
      if (err instanceof LimitMet) return refused(`${err.code}: ${err.message}`)
      this.background.report('taking a request', err)
      return refused('error: it could not be taken now; send it again shortly')
    })
  }

  /** Takes an event from a home relay, where there is no OK to carry a refusal. */
  private async hear(event: NostrEvent, isLate: boolean): Promise<void> {
    const { isUntold, message } = await this.route(event, isLate)
    if (isUntold) void this.background.spawn('telling of a limit', this.doorFor(event).tell(event, message))
  }

  private doorFor(request: NostrEvent): Nip90Door {
    return this.running?.feeds.jobFor(request) ? this.running.feeds : this.nip90
  }

  private async route(event: NostrEvent, isLate: boolean): Promise<Verdict> {
    const door = this.doorFor(event)
    const job = door.jobFor(event)
    if (job) return door.take(event, job, isLate).catch((error) => this.noteFailure(error))
    if (this.running && [GIFT_WRAP, LEGACY_MESSAGE].includes(event.kind)) return this.running.messages.accept(event)
    if (event.kind === DELETION_KIND) return cancelJobs(this.context.db.sql, this.answers, event)
    if (event.kind === ZAP_RECEIPT_KIND) return this.payments.takeZap(event, this.background.signal)
    if (event.kind === FEED_KIND) return refused('blocked: its p tag names no feed of this bot; GET /feeds lists them')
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
}
