import pLimit from 'p-limit'
import { selectionOf } from '../../nostr/selection.js'
import { subtract } from '../../nostr/spans.js'
import { now, pause, Wakeup, within } from '../../runtime/clock.js'
import type { Counts } from '../../runtime/component.js'
import { coverageOf, endTurn } from '../../store/archive/coverage.js'
import { LOOP } from '../../store/archive/owner.js'
import { archiveRelayId } from '../../store/archive/provenance.js'
import { readState, writeState } from '../../store/housekeeping/service-state.js'
import { RELAY_CHECKED } from '../../store/relays/checks.js'
import { GAVE_WAY, type HostTurns } from './host-turns.js'
import { dueSpans, waitAfter } from './ledger.js'
import { dueRelays, overrideFor } from './sources.js'
import { type Outcome, type SyncResources, SyncRun } from './sync-run.js'

const SERVICE = 'synchronizer'
const TASK = 'sync-relay'
/** Seconds after which a relay whose host was busy is tried again. */
const BUSY_RETRY = 5
/** The least time between two looks for relays that the monitor has newly found readable. */
const NEWCOMERS_MS = 3000

const noCounts = (): Record<'relays' | 'incomplete' | 'stored' | 'rejected', number> => ({
  relays: 0,
  incomplete: 0,
  stored: 0,
  rejected: 0,
})

/** Gives each relay a turn in every cycle. A turn is a task in the queue, which any process may take. */
export class SyncLoop {
  /** What this process's turns have done since the last cycle. */
  private tally = noCounts()
  /** Those queued since the last cycle began. */
  private queued = new Set<string>()
  private queuedAt?: number

  constructor(
    private readonly resources: SyncResources,
    private readonly turns: HostTurns,
  ) {}

  /** Takes turns from the queue until the signal aborts. Resolves, once it does so, to the function that waits for the end. */
  async start(signal: AbortSignal): Promise<() => Promise<void>> {
    const { config, db, queue } = this.resources.context
    const checked = new Wakeup()
    const listeners = [await this.turns.listen(), await db.listen(RELAY_CHECKED, checked.wake, checked.wake)]
    const workers = queue.work<{ url: string }>({
      task: TASK,
      concurrency: config.synchronizer.concurrency.max_parallel,
      run: async ({ url }, taskSignal) => {
        if (!(await this.takeTurn(url, taskSignal))) await this.enqueue(url, BUSY_RETRY * (1 + Math.random()))
      },
    })
    const greeting = this.greetNewcomers(checked, signal)
    return async () => {
      for (const stopListening of listeners) stopListening()
      await Promise.all([workers.stop(), within(1000, greeting)])
    }
  }

  async cycle(signal: AbortSignal): Promise<Counts> {
    const { context } = this.resources
    const last = await readState<number>(context.db.sql, SERVICE, 'queued_at')
    // Every process has cycles, and the relays should not be read once for each.
    const isDone =
      this.queuedAt !== undefined &&
      last !== undefined &&
      last !== this.queuedAt &&
      now() - last < context.config.synchronizer.interval
    this.queued = new Set()
    if (!isDone && (await context.archive.refusal(LOOP)) === undefined) {
      this.queuedAt = now()
      await writeState(context.db.sql, SERVICE, 'queued_at', this.queuedAt)
      await this.enqueueAll(await dueRelays(context), signal)
    }
    const counts = { queued: this.queued.size, ...this.tally }
    this.tally = noCounts()
    return counts
  }

  /** Takes every turn itself, with no stagger. */
  async runOnce(signal: AbortSignal): Promise<Counts> {
    const { context } = this.resources
    const limit = pLimit(context.config.synchronizer.concurrency.max_parallel)
    const urls = await dueRelays(context)
    const stopListening = await this.turns.listen()
    this.tally = noCounts()
    const outcomes = await Promise.allSettled(
      urls.map(async (url) => {
        while (!(await limit(() => this.takeTurn(url, signal)))) await pause(500, signal)
      }),
    )
    stopListening()
    for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason
    return this.tally
  }

  /** A relay's first turn does not wait for the next cycle. */
  private async greetNewcomers(checked: Wakeup, signal: AbortSignal): Promise<void> {
    const { context } = this.resources
    while (!signal.aborted) {
      await checked.wait(context.config.synchronizer.interval * 1000, signal)
      try {
        if (!signal.aborted && context.archive.health().status === 'ok')
          await this.enqueueAll(await dueRelays(context, true), signal)
      } catch (err) {
        context.log.debug({ component: SERVICE, err }, 'new relays wait for the next cycle')
      }
      await pause(NEWCOMERS_MS, signal)
    }
  }

  private async enqueueAll(urls: string[], signal: AbortSignal): Promise<void> {
    const [from, to] = this.resources.context.config.synchronizer.concurrency.stagger_delay
    for (const url of urls) {
      signal.throwIfAborted()
      if (this.queued.has(url)) continue
      this.queued.add(url)
      await this.enqueue(url, from + Math.random() * (to - from))
    }
  }

  private enqueue(url: string, delay: number): Promise<void> {
    const { db, queue } = this.resources.context
    return queue.add(
      db.sql,
      TASK,
      { url },
      { key: `${TASK} ${url}`, keepPlace: true, runAt: Date.now() / 1000 + delay },
    )
  }

  /** Resolves to false if the host was busy, or a job took it over. */
  private async takeTurn(url: string, signal: AbortSignal): Promise<boolean> {
    signal.throwIfAborted()
    const outcome = await this.turns.forLoop(url, signal, (leased, giveWay) => this.sync(url, leased, giveWay))
    if (!outcome) return false
    const { stored, rejected, method, missed, unread, halt } = outcome
    this.tally.stored += stored
    this.tally.rejected += rejected
    if (halt?.message === GAVE_WAY) return false
    const [gap] = [...unread, ...missed]
    this.tally.relays++
    if (gap) this.tally.incomplete++
    const fields = { component: SERVICE, url, method, stored, rejected, gap: gap?.reason }
    this.resources.context.log[stored > 0 ? 'info' : 'debug'](fields, 'synced')
    return true
  }

  private async sync(url: string, signal: AbortSignal, giveWay: AbortSignal): Promise<Outcome> {
    const { config, db, archive } = this.resources.context
    const { filter, time_range: range, interval } = config.synchronizer
    const at = now()
    const selection = selectionOf(filter)
    const oldest = Math.max(range.default_start, at - (config.storage.retention ?? at))
    const wanted = { since: Math.min(at, oldest), until: at }
    const relayId = await archiveRelayId(db.sql, url, false)
    const known = range.use_relay_state ? await coverageOf(db.sql, relayId) : []
    const due = dueSpans(known, { selection, wanted, lookback: range.lookback_seconds, at })
    const spans = subtract(due, await archive.unwanted(relayId)).sort((a, b) => b.since - a.since)
    const trusted = overrideFor(config.synchronizer, url) !== undefined
    const order = { url, relayId, trusted, isAnonymous: !trusted, isPrivate: false, selection, spans, signal, giveWay }
    const outcome = await new SyncRun(this.resources, { ...order, owner: LOOP }).run()
    const least = outcome.halt?.restSeconds
    // After one failure it is still due in the next cycle.
    const rest = (failures: number): number => Math.max(least ?? 0, waitAfter(failures, interval) - interval)
    await endTurn(db.sql, relayId, least === undefined ? undefined : rest)
    return outcome
  }
}
