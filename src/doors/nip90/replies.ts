import { Counter, Histogram } from 'prom-client'
import type { Context } from '../../context.js'
import type { Job, Lines } from '../../jobs/job.js'
import { type Letter, sealMessage } from '../../nostr/direct-message.js'
import type { NostrEvent } from '../../nostr/event.js'
import { type Draft, type Feedback, feedbackDraft, fitsInEvent } from '../../nostr/job-reply.js'
import { cipherOf, isMessage, type Order, parseHiddenTags, readOrder } from '../../nostr/job-request.js'
import { batched } from '../../runtime/batcher.js'
import { now } from '../../runtime/clock.js'
import { Problem } from '../../runtime/problem.js'
import { hideSecrets } from '../../runtime/secrets.js'
import type { Sql } from '../../store/database.js'
import {
  type Ending,
  type FinalState,
  finishJobs,
  insertJobs,
  isUnfinished,
  type NewJob,
  type StoredJob,
} from '../../store/jobs/jobs.js'
import { markAcknowledged } from '../../store/jobs/messages.js'
import { type Destination, type Publication, publish } from '../../store/publishing/outbox.js'
import { type Addressee, Addresses, type ReadHome } from '../chat/addresses.js'
import { feedbackLines, messageText } from '../chat/result-text.js'
import { ReplyRelays } from './reply-relays.js'

const ENDINGS_AT_ONCE = 32
/** A job that ends sooner sends no `processing`: some clients stop listening at the first feedback. */
const AT_ONCE_MS = 2000
/** Whoever wrote for a long job hears after this time that it takes a while. */
const A_WHILE_MS = 20_000

export interface Sender {
  sendOnce(event: NostrEvent, relays: readonly Destination[]): void
}

type Request = Pick<StoredJob, 'name' | 'request' | 'receivedMs' | 'dated'>

/** The bot's side of one request: what was asked, where replies go, and how the next one is dated. */
export interface Thread extends Request {
  /** Undefined if the request cannot be decrypted. Replies are then sent in clear, and hold nothing private. */
  order: Order | undefined
  relays: Destination[]
}

const errorFeedback = ({ code, message }: Problem): Feedback => ({
  status: 'error',
  info: `${code}: ${hideSecrets(message)}`,
})

/** Clients replace a status only with one dated strictly later, and sort a chat by the dates of both sides' clocks. */
function nextDate(thread: Thread): number {
  thread.dated = Math.max(now(), thread.dated + 1, isMessage(thread.request) ? thread.request.created_at + 1 : 0)
  return thread.dated
}

function addresseeOf({ request, order, receivedMs }: Omit<Thread, 'relays'>): Addressee {
  const cipher = (isMessage(request) && cipherOf(request)) || 'nip44'
  return { pubkey: request.pubkey, cipher, cameBy: order?.relays ?? [], asOf: receivedMs / 1000 }
}

/** Dates, encrypts, signs and sends whatever the bot says to a customer. */
export class Replies {
  readonly addresses: Addresses
  private readonly relays: ReplyRelays
  /** The jobs that have begun and have not said so yet. */
  private readonly unannounced = new Map<string, { timer: NodeJS.Timeout; info?: string }>()
  private readonly commit = batched(ENDINGS_AT_ONCE, async (batch: Ending[]) => {
    const counted = await finishJobs(this.context.db.sql, batch)
    return batch.map(({ answer }) => counted.delete(answer.id))
  })
  private readonly finished: Counter<'job' | 'state'>
  private readonly duration: Histogram<'job'>

  constructor(
    private readonly context: Context,
    private readonly sender: Sender,
    private readonly jobs: readonly Job[],
    readHome: ReadHome,
  ) {
    this.relays = new ReplyRelays(context)
    this.addresses = new Addresses(context, this.relays, readHome)
    const registers = [context.metrics]
    const help = 'Jobs that got their final answer'
    this.finished = new Counter({ name: 'relaysonde_jobs_total', help, labelNames: ['job', 'state'], registers })
    this.duration = new Histogram({
      name: 'relaysonde_job_seconds',
      help: 'Time from arrival to final answer',
      labelNames: ['job'],
      buckets: [0.01, 0.05, 0.25, 1, 5, 30, 300],
      registers,
    })
  }

  async open({ name, request, receivedMs, dated }: Request): Promise<Thread> {
    const hidden = await this.hiddenTags(request)
    const order = readOrder([...request.tags, ...(hidden ?? [])])
    const thread = { name, request, receivedMs, dated, order: hidden && order }
    const relays = isMessage(request)
      ? await this.addresses.of(addresseeOf(thread))
      : [...this.relays.home, ...this.relays.othersAmong(order.relays, request.id)]
    return { ...thread, relays }
  }

  letter(letter: Omit<Letter, 'text'>, lines: Lines): Promise<NostrEvent> {
    return sealMessage({ ...letter, text: messageText(lines) }, this.context.signer)
  }

  /** The answer to a direct message, in the scheme that it used. */
  say(thread: Thread, lines: Lines): Promise<NostrEvent> {
    const { pubkey: to, cipher } = addresseeOf(thread)
    return this.letter({ to, cipher, writtenAt: nextDate(thread), answers: thread.request.id }, lines)
  }

  /** A direct message with news of the relay at `url`, to a customer who asked for it by either door. */
  async alert(thread: Thread, url: string, lines: Lines): Promise<Publication> {
    const asked = addresseeOf(thread)
    const home = isMessage(thread.request) ? [] : this.context.config.nostr.relays
    const addressee = { ...asked, cameBy: [...home, ...asked.cameBy], asOf: now() }
    const [event, relays] = await Promise.all([
      this.letter({ to: asked.pubkey, cipher: asked.cipher, writtenAt: nextDate(thread) }, lines),
      this.addresses.besides(url, addressee),
    ])
    return { event, relays }
  }

  feedback(thread: Thread, feedback: Feedback): Promise<NostrEvent> {
    if (isMessage(thread.request)) return this.say(thread, feedbackLines(feedback, this.jobOf(thread)))
    const request = thread.order ? thread.request : { ...thread.request, tags: [] }
    return this.sign(thread, feedbackDraft(request, feedback), nextDate(thread))
  }

  fits({ request }: Thread, draft: Draft): boolean {
    return fitsInEvent(draft, cipherOf(request), this.context.signer.isRemote)
  }

  async sign({ request, order }: Thread, draft: Draft, created_at = now()): Promise<NostrEvent> {
    const { signer } = this.context
    const cipher = order && draft.content ? cipherOf(request) : undefined
    const content = cipher ? await signer.encrypt(cipher, request.pubkey, draft.content) : draft.content
    return signer.sign({ ...draft, content, created_at })
  }

  /** Says that work has begun: in a moment, and only if the job has not ended by then, here or in another process. */
  async begin(thread: Thread, isPaid: boolean): Promise<void> {
    if (isMessage(thread.request)) {
      if (this.jobOf(thread)?.lane === 'sync') this.unlessEnded(thread, A_WHILE_MS, () => this.acknowledge(thread))
      return
    }
    // Whoever has paid is waiting to hear that the payment arrived.
    if (isPaid) return this.processing(thread)
    // Its date is set aside now, so that what follows is dated later.
    const dated = nextDate(thread)
    this.unlessEnded(thread, AT_ONCE_MS, async (info) => {
      const draft = feedbackDraft(thread.request, { status: 'processing', info })
      this.sender.sendOnce(await this.sign(thread, draft, dated), thread.relays)
    })
  }

  /** Best effort. A person is not sent a message for each step. */
  async processing(thread: Thread, info?: string): Promise<void> {
    if (isMessage(thread.request)) return
    const waiting = this.unannounced.get(thread.request.id)
    if (waiting) waiting.info = info
    else this.sender.sendOnce(await this.feedback(thread, { status: 'processing', info }), thread.relays)
  }

  /** Reliable, in the caller's transaction. */
  store(sql: Sql, thread: Thread, events: NostrEvent[]): Promise<void> {
    return publish(
      sql,
      events.map((event) => ({ event, relays: thread.relays })),
    )
  }

  /** Stores the final `answer` and owes `events` to the relays, unless the job has been answered. */
  async finish(thread: Thread, state: FinalState, answer: NostrEvent, events = [answer]): Promise<void> {
    const { request, dated, relays } = thread
    clearTimeout(this.unannounced.get(request.id)?.timer)
    this.unannounced.delete(request.id)
    const publications = events.map((event) => ({ event, relays }))
    if (await this.commit({ id: request.id, state, answer, dated, publications })) this.count(thread, state)
  }

  async fail(thread: Thread, problem: Problem, state: FinalState = 'failed'): Promise<void> {
    await this.finish(thread, state, await this.feedback(thread, errorFeedback(problem)))
  }

  /** Stores a new request together with its error, so that it can never run. False if it was taken before. */
  async refuse(job: NewJob, problem: Problem): Promise<boolean> {
    const thread = await this.open({ ...job, receivedMs: Date.now(), dated: 0 })
    const answer = await this.feedback(thread, errorFeedback(problem))
    const publications = [{ event: answer, relays: thread.relays }]
    const isNew = await this.context.db.sql.begin(async (sql) => {
      if ((await insertJobs(sql, [job])).size === 0) return false
      await finishJobs(sql, [{ id: job.request.id, state: 'failed', answer, dated: thread.dated, publications }])
      return true
    })
    if (isNew) this.count(thread, 'failed')
    return isNew
  }

  private jobOf({ name }: Thread): Job | undefined {
    return this.jobs.find((job) => job.name === name)
  }

  private unlessEnded({ request: { id } }: Thread, afterMs: number, tell: (info?: string) => Promise<void>): void {
    const { db, log } = this.context
    const announce = async (): Promise<void> => {
      const { info } = this.unannounced.get(id) ?? {}
      this.unannounced.delete(id)
      if (await isUnfinished(db.sql, id)) await tell(info)
    }
    const timer = setTimeout(() => announce().catch((err) => log.debug({ err }, 'progress was not sent')), afterMs)
    clearTimeout(this.unannounced.get(id)?.timer)
    this.unannounced.set(id, { timer: timer.unref() })
  }

  private async acknowledge(thread: Thread): Promise<void> {
    const event = await this.feedback(thread, { status: 'processing' })
    await this.context.db.sql.begin(async (sql) => {
      if (await markAcknowledged(sql, thread.request.id)) await this.store(sql, thread, [event])
    })
  }

  private count({ name, request, receivedMs }: Thread, state: FinalState): void {
    const durationMs = Date.now() - receivedMs
    this.finished.inc({ job: name, state })
    this.duration.observe({ job: name }, durationMs / 1000)
    this.context.log.info({ component: 'dvm', job: name, id: request.id, durationMs }, `job ${state}`)
  }

  private async hiddenTags(request: NostrEvent): Promise<string[][] | undefined> {
    const cipher = cipherOf(request)
    if (!cipher) return []
    try {
      return parseHiddenTags(await this.context.signer.decrypt(cipher, request.pubkey, request.content))
    } catch (error) {
      // A remote signer that is away says nothing about the request.
      if (error instanceof Problem && error.code === 'unavailable') throw error
      return undefined
    }
  }
}
