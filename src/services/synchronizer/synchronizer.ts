import type { Context } from '../../context.js'
import type { Pointer } from '../../nostr/pointers.js'
import { verifier } from '../../nostr/verify.js'
import type { Background } from '../../runtime/background.js'
import {
  type Component,
  type Counts,
  type Cyclic,
  type Enabling,
  type Health,
  ONCE,
  type ReportsHealth,
} from '../../runtime/component.js'
import { Problem } from '../../runtime/problem.js'
import { finishBy, withSignal } from '../../runtime/signals.js'
import { LimitMet, type Party } from '../../shares/limit.js'
import type { Customer } from '../../store/archive/owner.js'
import { VerifierPool } from '../../verifier/verifier-pool.js'
import { CROWDED_CHANNEL, HostTurns, hostName } from './host-turns.js'
import { ListFetcher } from './list-fetcher.js'
import { SyncLoop } from './loop.js'
import { type SyncMetrics, syncMetrics } from './metrics.js'
import { type RangeRequest, type RangeResult, readRange } from './range.js'
import { type Search, seekEvents } from './seeking.js'
import { reachOf } from './sources.js'
import type { SyncResources } from './sync-run.js'
import { Threads } from './threads.js'
import { Traffic } from './traffic.js'

/** NIP-09 and NIP-62. */
const DELETION_KINDS = [5, 62]

/** A job that seeks waits in the quick lane, so only a few may, and each relay is given little time. */
const SEEKING = { atOnce: 4, patienceMs: 4000 }

interface Running {
  resources: SyncResources
  loop: SyncLoop
  threads: Threads
  lists: ListFetcher
  background: Background
}

/** Keeps the archive up with every readable relay, and syncs single ranges for jobs and the command. */
export class Synchronizer implements Component, Cyclic, ReportsHealth {
  readonly intervalSeconds: number
  private readonly metrics: SyncMetrics
  private readonly turns: HostTurns
  private running?: Running
  /** The customer of each job that is seeking an event. */
  private readonly seekers: string[] = []

  constructor(private readonly context: Context) {
    this.intervalSeconds = context.config.synchronizer.interval
    this.metrics = syncMetrics(context.metrics)
    this.turns = new HostTurns(context)
  }

  async enable({ argument }: Enabling): Promise<void> {
    const { context, metrics } = this
    const background = context.supervisor.begin('synchronizer')
    const pool = new VerifierPool(context.config.synchronizer.concurrency.workers)
    const resources = { context, pool, metrics, traffic: new Traffic(context, (bytes) => metrics.bytes.inc(bytes)) }
    // A host that turns any of our connections away gets back the one that following it takes.
    context.relays.onTurnedAway = (url) => background.spawn('leaving a crowded host', this.tellCrowded(url))
    const loop = new SyncLoop(resources, this.turns)
    const isLooping = argument !== ONCE
    const threads = new Threads(resources)
    const lists = new ListFetcher(resources, this.turns, background.signal)
    this.running = { resources, loop, threads, lists, background }
    background.signal.addEventListener('abort', await this.turns.listen())
    if (isLooping) for (const work of [loop, threads]) work.start(background)
    const fields = { component: 'synchronizer', verifier: verifier().name, threads: pool.size }
    context.log[isLooping ? 'info' : 'debug'](fields, 'checking signatures on worker threads')
    const { kinds } = context.config.synchronizer.filter
    const lacking = DELETION_KINDS.filter((kind) => kinds?.length && !kinds.includes(kind))
    if (isLooping && lacking.length > 0) {
      context.log.warn(
        { component: 'synchronizer' },
        `events that their authors delete will still be served; add ${lacking.join(' and ')} to synchronizer.filter.kinds`,
      )
    }
  }

  async disable(deadline?: AbortSignal): Promise<void> {
    const { running } = this
    if (!running) return
    this.running = undefined
    await running.background.stop(deadline)
    await finishBy(deadline, Promise.all([running.resources.pool.close(), running.resources.traffic.save()]))
  }

  health(): Health {
    return this.context.archive.health()
  }

  /** Throws a Problem for a URL or range that is invalid or blocked. What the relay does wrong is a gap in the report. */
  async syncRange(request: RangeRequest): Promise<RangeResult> {
    const { resources, background } = this.enabled
    return withSignal({ parents: [request.signal, background.signal] }, (signal) =>
      readRange(resources, this.turns, request, signal),
    )
  }

  /** Asks relays for one event on a customer's behalf, and archives it. */
  async seek(
    pointer: Pointer,
    search: Pick<Search, 'mayDial' | 'isPrivate' | 'signal'> & { owner: Customer },
  ): Promise<void> {
    const { resources, background } = this.enabled
    const { atOnce, patienceMs } = SEEKING
    const own = this.seekers.filter((pubkey) => pubkey === search.owner.pubkey).length
    if (this.seekers.length >= atOnce || own >= atOnce / 2) throw new LimitMet('too many events are being sought', 5)
    this.seekers.push(search.owner.pubkey)
    try {
      const { archived } = await reachOf(this.context)
      // As in any job, the customer may name a relay that the loop would not go to.
      const reach = { archived, allows: (url: string) => archived.has(url) || !this.context.dialer.screen(url) }
      await withSignal({ parents: [search.signal, background.signal] }, (signal) =>
        seekEvents(resources, [pointer], { ...search, reach, asksLargest: true, patienceMs, signal }),
      )
    } finally {
      this.seekers.splice(this.seekers.indexOf(search.owner.pubkey), 1)
    }
  }

  /** For ids that a client of the own relay asked for in vain. It returns at once. */
  want(client: Party, ids: string[], authors: string[]): void {
    this.running?.threads.want(client, ids, authors)
  }

  /** For the rank. */
  get lists(): ListFetcher {
    return this.enabled.lists
  }

  cycle(signal: AbortSignal): Promise<Counts> {
    return this.enabled.loop.cycle(signal)
  }

  /** Where the bot runs only this way, nothing else would apply the retention. */
  async runOnce(signal: AbortSignal): Promise<Counts> {
    const removed = await this.context.archive.tidy(signal)
    return { ...(await this.enabled.loop.runOnce(signal)), removed }
  }

  private async tellCrowded(url: string): Promise<void> {
    await this.context.db.sql.notify(CROWDED_CHANNEL, hostName(url))
  }

  private get enabled(): Running {
    if (!this.running) throw new Problem('unavailable', 'the synchronizer is switched off')
    return this.running
  }
}
