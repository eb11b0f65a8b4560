import { setImmediate as breathe } from 'node:timers/promises'
import type { Context } from '../../context.js'
import type { Background } from '../../runtime/background.js'
import { pause, Wakeup } from '../../runtime/clock.js'
import type { Loop } from '../../runtime/loop.js'
import { abortable, withSignal } from '../../runtime/signals.js'
import { checkLease, claimDueRelays, endClaim, type RelayPast } from '../../store/relays/check-schedule.js'
import { countRelays } from '../../store/relays/relays.js'
import type { CarefulProber } from './careful-prober.js'
import type { Inspector } from './inspector.js'
import { quietMoment } from './pace.js'

const TASK = 'check-relays'
const POLL_MS = 1000
const MIN_POLL_MS = 100
const COUNT_EVERY_MS = 15_000
/** A check that could not be stored leaves its relay due. Its lease is kept this long, or it would be hammered. */
const AFTER_FAILURE_MS = 15_000

interface Batch {
  urls: string[]
  claim: number
}

/**
 * Keeps checking whatever is due. Every process puts due relays on the work queue and takes batches off it while it has
 * room. A task ends once its checks have begun, so that one relay that hangs holds up no others. Nothing is lost by
 * that: a relay stays due until its check is stored, and only its lease, which a dead process gives up, holds it back.
 */
export class Sweep {
  private readonly running = new Set<Promise<void>>()
  private readonly room = new Wakeup()
  private readonly dispatching: Loop
  private readonly batchSize: number
  private probing = 0

  constructor(
    private readonly context: Context,
    private readonly background: Background,
    private readonly prober: CarefulProber,
    private readonly inspector: Inspector,
    private readonly parallel: number,
  ) {
    // What is queued goes before a relay that is found later, so the queue is kept short.
    this.batchSize = Math.min(context.config.monitor.concurrency.batch_size, Math.ceil(parallel / 8))
    context.queue.work<Batch>(background, {
      task: TASK,
      concurrency: 1,
      run: (batch, signal) => this.begin(batch, signal),
    })
    this.dispatching = background.loop({
      name: 'queueing due relays',
      everyMs: POLL_MS,
      restMs: MIN_POLL_MS,
      step: (signal) => abortable(this.dispatch(), signal),
    })
    const count = async (signal: AbortSignal): Promise<void> =>
      void (await abortable(countRelays(context.db.sql), signal))
    background.loop({ name: 'counting relays', everyMs: COUNT_EVERY_MS, step: count })
  }

  private async dispatch(): Promise<void> {
    const { config, db, dialer, queue } = this.context
    await db.sql.begin(async (tx) => {
      const { urls, claim } = await claimDueRelays(tx, {
        networks: dialer.networks,
        backlog: Math.max(8 * this.batchSize, 32),
        perHost: config.monitor.concurrency.per_host,
        // Those that wait for room on their server hold slots, which must not all go to one.
        perSite: Math.ceil(this.parallel / 2),
      })
      for (let start = 0; start < urls.length; start += this.batchSize) {
        await queue.add(tx, TASK, { urls: urls.slice(start, start + this.batchSize), claim })
      }
    })
  }

  private async begin({ urls, claim }: Batch, signal: AbortSignal): Promise<void> {
    // Only what can start now is leased: a job that wants one of the others must not wait for the sweep.
    for (const waiting = [...urls]; waiting.length > 0; signal.throwIfAborted()) {
      // A check gives up its slot before it is stored, but a slow database must still hold the sweep back.
      const free = Math.min(this.parallel - this.probing, 2 * this.parallel - this.running.size)
      if (free > 0) await this.start(waiting.splice(0, free), claim, signal)
      else await this.room.wait(POLL_MS, signal)
    }
  }

  private async start(urls: string[], claim: number, signal: AbortSignal): Promise<void> {
    const { cluster, db } = this.context
    const lease = await cluster.lease(urls.map(checkLease))
    const notBegun = new Set(lease.held)
    const finished: string[] = []
    try {
      const relays = await endClaim(db.sql, urls, claim)
      this.dispatching.wake()
      for (const relay of relays.filter(({ url }) => notBegun.has(checkLease(url)))) {
        await quietMoment(signal)
        if (signal.aborted) break
        const name = checkLease(relay.url)
        notBegun.delete(name)
        const checking = withSignal({ parents: [this.background.signal, lease.signal] }, async (both) => {
          await this.check(relay, both)
          // Checks that were stored together are released together.
          finished.push(name)
          await breathe()
          await lease.release(finished.splice(0))
          this.running.delete(checking)
          this.room.wake()
          this.dispatching.wake()
        })
        this.running.add(checking)
        this.background.spawn('a check', checking)
      }
    } finally {
      await lease.release([...notBegun])
    }
  }

  private async check(relay: RelayPast, signal: AbortSignal): Promise<void> {
    try {
      this.probing++
      const finding = await this.inspector.look(this.prober, relay, 'sweep', signal).finally(() => {
        this.probing--
        this.room.wake()
      })
      await this.inspector.keep(finding, relay, 'sweep', signal)
    } catch (err) {
      if (signal.aborted) return
      this.background.report('storing a check', err)
      await pause(AFTER_FAILURE_MS, signal)
    }
  }
}
