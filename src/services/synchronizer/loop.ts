import pLimit from 'p-limit'
import type { Background } from '../../runtime/background.js'
import { now, pause } from '../../runtime/clock.js'
import type { Counts } from '../../runtime/component.js'
import { LOOP } from '../../store/archive/owner.js'
import { readState, writeState } from '../../store/cluster/service-state.js'
import { RELAY_CHECKED } from '../../store/relays/checks.js'
import { Backfill } from './backfill.js'
import { GAVE_WAY, type HostTurns } from './host-turns.js'
import { Live } from './live.js'
import { PeopleHistory } from './people-history.js'
import { dueRelays } from './sources.js'
import type { SyncResources, SyncResult } from './sync-run.js'
import { Turn } from './turn.js'

const SERVICE = 'synchronizer'
const TASK = 'sync-relay'
/** Seconds after which a relay whose host was busy is tried again. */
const BUSY_RETRY = 5
/** The least time between two looks for relays that the monitor has newly found readable. */
const NEWCOMERS_MS = 3000

const noCounts = (): Record<'relays' | 'stored' | 'rejected', number> => ({ relays: 0, stored: 0, rejected: 0 })

/**
 * Archives in this order, and later work never delays earlier: live, recent, late, people's, old. In every cycle each
 * relay gets a turn at the recent and the late, as a task in the queue that any process may take.
 */
export class SyncLoop {
  /** What this process's turns have done since the last cycle. */
  private tally = noCounts()
  private readonly incomplete = new Set<string>()
  private readonly backfill: Backfill
  private readonly live: Live
  private readonly people: PeopleHistory
  /** Those queued since the last cycle began. */
  private queued = new Set<string>()
  private queuedAt?: number

  constructor(
    private readonly resources: SyncResources,
    private readonly turns: HostTurns,
  ) {
    this.backfill = new Backfill(resources, turns, (url, result) => this.count(url, result))
    this.people = new PeopleHistory(resources, turns, (url, result) => this.count(url, result))
    this.live = new Live(resources)
  }

  /** Works until `background` stops. */
  start(background: Background): void {
    const { config, queue } = this.resources.context
    queue.work<{ url: string }>(background, {
      task: TASK,
      concurrency: config.synchronizer.concurrency.max_parallel,
      run: async ({ url }, taskSignal) => {
        if (!(await this.takeTurn(url, taskSignal))) await this.enqueue(url, BUSY_RETRY * (1 + Math.random()))
      },
    })
    background.loop({
      name: 'queueing new relays',
      everyMs: config.synchronizer.interval * 1000,
      restMs: NEWCOMERS_MS,
      wakeOn: [RELAY_CHECKED],
      step: (signal) => this.greetNewcomers(signal),
    })
    this.backfill.start(background)
    this.people.start(background)
    this.live.start(background)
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
    return { queued: this.queued.size, ...this.takeCounts() }
  }

  /** Takes every turn itself, with no stagger, and then backfills. */
  async runOnce(signal: AbortSignal): Promise<Counts> {
    const { context } = this.resources
    const limit = pLimit(context.config.synchronizer.concurrency.max_parallel)
    const urls = await dueRelays(context)
    this.takeCounts()
    const results = await Promise.allSettled(
      urls.map(async (url) => {
        while (!(await limit(() => this.takeTurn(url, signal)))) await pause(500, signal)
      }),
    )
    for (const result of results) if (result.status === 'rejected') throw result.reason
    await this.backfill.runOnce(signal)
    await this.people.runOnce(signal)
    return this.takeCounts()
  }

  private takeCounts(): Counts {
    const counts = { ...this.tally, incomplete: this.incomplete.size }
    this.tally = noCounts()
    this.incomplete.clear()
    return counts
  }

  /** A relay's first turn does not wait for the next cycle. */
  private async greetNewcomers(signal: AbortSignal): Promise<void> {
    const { context } = this.resources
    if (context.archive.health().status === 'ok') await this.enqueueAll(await dueRelays(context, true), signal)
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
    const result = await this.backfill.beside(url, () =>
      this.turns.forLoop(url, 'recent', signal, (leased, giveWay) =>
        new Turn(this.resources, url, { signal: leased, giveWay }).recent(),
      ),
    )
    if (result) this.count(url, result)
    if (!result || result.halt?.message === GAVE_WAY) return false
    this.tally.relays++
    if (result.stored > 0) this.live.wake()
    return true
  }

  private count(url: string, { stored, rejected, method, missed, unread, halt }: SyncResult): void {
    this.tally.stored += stored
    this.tally.rejected += rejected
    if (halt?.message === GAVE_WAY) return
    const [gap] = [...unread, ...missed]
    if (gap) this.incomplete.add(url)
    const fields = { component: SERVICE, url, method, stored, rejected, gap: gap?.reason }
    this.resources.context.log[stored > 0 ? 'info' : 'debug'](fields, 'synced')
  }
}
