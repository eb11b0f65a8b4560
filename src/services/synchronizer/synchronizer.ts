import type { Context } from '../../context.js'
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
import { VerifierPool } from '../../verifier/verifier-pool.js'
import { CROWDED_CHANNEL, HostTurns, hostName } from './host-turns.js'
import { SyncLoop } from './loop.js'
import { type SyncMetrics, syncMetrics } from './metrics.js'
import { type RangeRequest, type RangeResult, readRange } from './range.js'
import type { SyncResources } from './sync-run.js'
import { Traffic } from './traffic.js'

/** NIP-09 and NIP-62. */
const DELETION_KINDS = [5, 62]

interface Running {
  resources: SyncResources
  loop: SyncLoop
  background: Background
}

/** Keeps the archive up with every readable relay, and syncs single ranges for jobs and the command. */
export class Synchronizer implements Component, Cyclic, ReportsHealth {
  readonly intervalSeconds: number
  private readonly metrics: SyncMetrics
  private readonly turns: HostTurns
  private running?: Running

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
    this.running = { resources, loop, background }
    background.signal.addEventListener('abort', await this.turns.listen())
    if (isLooping) loop.start(background)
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
