import { Counter, Histogram } from 'prom-client'
import type { Context } from '../context.js'
import { eventBytes } from '../nostr/job-reply.js'
import { batched } from '../runtime/batcher.js'
import { Problem } from '../runtime/problem.js'
import { Postage } from '../shares/postage.js'
import { type Ending, type FinalState, finishJobs, insertJobs, isUnfinished, type NewJob } from '../store/jobs/jobs.js'
import { ANSWER_BYTES } from '../store/shares/footprints.js'
import type { Door, Reply, ReplyChannel, StoredCall } from './door.js'
import type { Job } from './job.js'
import { Tab } from './tab.js'

const ENDINGS_AT_ONCE = 32

/** A call, with the channel that its door has opened for it. */
export interface Exchange {
  call: StoredCall
  channel: ReplyChannel
  /** Whatever the channel makes to be stored is charged to it. */
  tab: Tab
}

/** Finds each call's door, and sees that the call gets exactly one final answer through it. */
export class Answers<Abilities = never> {
  private readonly doors = new Map<string, Door<Abilities>>()
  /** The jobs that have begun and have not said so yet. */
  private readonly unacknowledged = new Map<string, { timer: NodeJS.Timeout; progress?: string }>()
  private readonly commit = batched(ENDINGS_AT_ONCE, async (batch: Ending[]) => {
    const counted = await finishJobs(this.context.db.sql, batch)
    return batch.map(({ answer }) => counted.delete(answer.id))
  })
  private readonly postage: Postage
  private readonly finished: Counter<'job' | 'state'>
  private readonly duration: Histogram<'job'>

  constructor(private readonly context: Context) {
    this.postage = new Postage(context.shares)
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

  addDoor(door: Door<Abilities>): void {
    this.doors.set(door.name, door)
  }

  doorOf({ door: name }: StoredCall): Door<Abilities> {
    const door = this.doors.get(name)
    if (!door) throw new Problem('unavailable', `this process has no door named ${name}`)
    return door
  }

  jobOf(call: StoredCall): Job<Abilities> | undefined {
    return this.doorOf(call).jobs.find(({ name }) => name === call.name)
  }

  async open(call: StoredCall): Promise<Exchange> {
    if (call.standing === 'new') await this.context.shares.precedence.clear
    return { call, channel: await this.doorOf(call).open(call), tab: new Tab(call, this.context.reserve, this.postage) }
  }

  /** Says that work has begun, when the door wants to, and only if the job has not ended by then in any process. */
  async begin({ call: { id }, channel }: Exchange, job: Job, isPaid: boolean): Promise<void> {
    const { db, supervisor } = this.context
    const acknowledgement = await channel.begin(job, isPaid)
    if (!acknowledgement) return
    const acknowledge = async (): Promise<void> => {
      const { progress } = this.unacknowledged.get(id) ?? {}
      this.unacknowledged.delete(id)
      if (await isUnfinished(db.sql, id)) await acknowledgement.send(progress)
    }
    const report = (error: unknown): unknown => supervisor.report('dvm', 'acknowledging a job', error)
    const timer = setTimeout(() => acknowledge().catch(report), acknowledgement.afterMs)
    clearTimeout(this.unacknowledged.get(id)?.timer)
    this.unacknowledged.set(id, { timer: timer.unref() })
  }

  /** Best effort, so it never rejects. */
  async progress({ call, channel }: Exchange, text: string): Promise<void> {
    const waiting = this.unacknowledged.get(call.id)
    if (waiting) waiting.progress = text
    else await channel.progress(text).catch((error) => this.context.supervisor.report('dvm', 'telling progress', error))
  }

  /** Stores the final reply and owes it to the relays, unless the job has been answered. */
  async finish(exchange: Exchange, state: FinalState, reply: Reply): Promise<void> {
    const { id } = exchange.call
    clearTimeout(this.unacknowledged.get(id)?.timer)
    this.unacknowledged.delete(id)
    const { precedence } = this.context.shares
    if (exchange.call.standing === 'new') await precedence.clear
    if (await this.commit(this.endingOf(exchange, state, reply))) this.count(exchange.call, state)
    precedence.end(id)
  }

  async fail(exchange: Exchange, problem: Problem, state: FinalState = 'failed'): Promise<void> {
    await this.finish(exchange, state, await exchange.channel.fail(problem))
  }

  /** Stores a new call together with its error, so that it can never run. False if it was taken before. */
  async refuse(job: NewJob, problem: Problem): Promise<boolean> {
    const exchange = await this.open({ ...job, receivedMs: Date.now(), dated: 0 })
    const ending = this.endingOf(exchange, 'failed', await exchange.channel.fail(problem))
    const isNew = await this.context.db.sql.begin(async (sql) => {
      if ((await insertJobs(sql, [job])).size === 0) return false
      await finishJobs(sql, [ending])
      return true
    })
    if (isNew) this.count(exchange.call, 'failed')
    return isNew
  }

  private count({ name, id, receivedMs }: StoredCall, state: FinalState): void {
    const durationMs = Date.now() - receivedMs
    this.finished.inc({ job: name, state })
    this.duration.observe({ job: name }, durationMs / 1000)
    this.context.log.info({ component: 'dvm', job: name, id, durationMs }, `job ${state}`)
  }

  private endingOf({ call, channel, tab }: Exchange, state: FinalState, { event, publications }: Reply): Ending {
    // The job's row has a copy, in place of what was set aside for it.
    this.context.reserve.charge(call.customer, eventBytes(event) - ANSWER_BYTES)
    return { id: call.id, state, answer: event, dated: channel.dated, publications: tab.charge(publications) }
  }
}
