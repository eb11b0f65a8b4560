import { Counter, Histogram } from 'prom-client'
import type { NostrEvent } from '../../nostr/event.js'
import { type Draft, type Feedback, feedbackDraft, fitsInEvent } from '../../nostr/job-reply.js'
import { cipherOf, type Order, parseHiddenTags, readOrder } from '../../nostr/job-request.js'
import { hostOf, normalizeRelayUrl } from '../../nostr/relay-url.js'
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
import { type Destination, publish } from '../../store/publishing/outbox.js'
import type { Context } from '../context.js'
import { Allowance } from './allowance.js'

const MAX_REPLY_RELAYS = 5
const ENDINGS_AT_ONCE = 32
/** A job that ends sooner sends no `processing`: some clients stop listening at the first feedback. */
const AT_ONCE_MS = 2000
/** A popular relay is named for replies far more often than it is the subject of a job. */
const REPLIES_PER_DIAL = 10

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

/** Clients replace a status only with one dated strictly later. */
function nextDate(thread: Thread): number {
  thread.dated = Math.max(now(), thread.dated + 1)
  return thread.dated
}

/** Dates, encrypts, signs and sends whatever the bot says to a customer. */
export class Replies {
  private readonly allowance = new Allowance()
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
  ) {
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
    return {
      name,
      request,
      receivedMs,
      dated,
      order: hidden && order,
      relays: this.destinations(request, order.relays),
    }
  }

  feedback(thread: Thread, feedback: Feedback): Promise<NostrEvent> {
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

  /** Sends `processing` in a moment, unless the job has ended by then, here or in another process. */
  begin(thread: Thread): void {
    const { db, log } = this.context
    const { id } = thread.request
    // Its date is set aside now, so that what follows is dated later.
    const dated = nextDate(thread)
    const announce = async (): Promise<void> => {
      const { info } = this.unannounced.get(id) ?? {}
      this.unannounced.delete(id)
      if (!(await isUnfinished(db.sql, id))) return
      const draft = feedbackDraft(thread.request, { status: 'processing', info })
      this.sender.sendOnce(await this.sign(thread, draft, dated), thread.relays)
    }
    const timer = setTimeout(() => announce().catch((err) => log.debug({ err }, 'progress was not sent')), AT_ONCE_MS)
    clearTimeout(this.unannounced.get(id)?.timer)
    this.unannounced.set(id, { timer: timer.unref() })
  }

  /** Best effort. */
  async processing(thread: Thread, info?: string): Promise<void> {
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

  private destinations(request: NostrEvent, asked: string[]): Destination[] {
    const { config, dialer } = this.context
    const normalise = (text: string): string[] => {
      const parsed = normalizeRelayUrl(text, 'typed')
      return 'url' in parsed ? [parsed.url] : []
    }
    const home = config.nostr.relays.map((url) => ({ url, trusted: true }))
    if (asked.length === 0) return home
    const reached = new Set([...config.nostr.relays, config.http.public_url ?? ''].flatMap(normalise))
    const limit = config.dvm.rate_limit.per_host_per_minute * REPLIES_PER_DIAL
    const others = [...new Set(asked.slice(0, 50).flatMap(normalise))]
      .filter((url) => !reached.has(url) && !dialer.screen(url))
      .slice(0, MAX_REPLY_RELAYS)
      .filter((url) => this.allowance.take(hostOf(url), limit, `${request.id} ${url}`))
    return [...home, ...others.map((url) => ({ url, trusted: false }))]
  }
}
