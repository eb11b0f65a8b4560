import { Halt } from '../../relay-client/halt.js'
import type { Background } from '../../runtime/background.js'
import type { Loop, Next } from '../../runtime/loop.js'
import { withSignal } from '../../runtime/signals.js'
import { LOOP } from '../../store/archive/owner.js'
import { claimBackfill } from '../../store/archive/turns.js'
import { GAVE_WAY, type HostTurns } from './host-turns.js'
import { dueRelays, timeoutsFor } from './sources.js'
import type { SyncResources, SyncResult } from './sync-run.js'
import { Turn } from './turn.js'

const IDLE_MS = 10_000
/** Between two recent turns a slot is free for a moment only. */
const CALM_MS = 1000
/** Half of the slots, and no more than these, keep the database as busy as it can be. */
const MAX_LANES = 6

/** Moves back in time over all relays together, in the slots that recent turns leave free. */
export class Backfill {
  private readonly running = new Map<string, { giveWay: AbortController; done: Promise<void> }>()
  private loop?: Loop
  private sources = { urls: new Set<string>(), until: 0 }
  private recentTurns = 0
  private busyUntil = 0

  constructor(
    private readonly resources: SyncResources,
    private readonly turns: HostTurns,
    private readonly onResult: (url: string, result: SyncResult) => void,
  ) {}

  /** With more, relays that hold little would run far ahead of the others, and fetch what is then dropped. */
  private get lanes(): number {
    return Math.min(MAX_LANES, Math.ceil(this.resources.context.config.synchronizer.concurrency.max_parallel / 2))
  }

  /** Runs a recent turn, for which backfill gives up a slot if there is none. */
  async beside<T>(url: string, recentTurn: () => Promise<T>): Promise<T> {
    const { max_parallel: slots } = this.resources.context.config.synchronizer.concurrency
    const room = slots - ++this.recentTurns
    for (const { giveWay } of [...this.running.values()].slice(Math.max(0, room))) giveWay.abort(new Halt(GAVE_WAY))
    try {
      return await recentTurn()
    } finally {
      if (this.recentTurns-- + this.running.size >= slots) this.busyUntil = performance.now() + CALM_MS
      this.sources.urls.add(url)
      this.loop?.wake()
    }
  }

  start(background: Background): void {
    const { max_parallel: slots } = this.resources.context.config.synchronizer.concurrency
    const step = async (): Promise<Next | undefined> => {
      const calmInMs = this.busyUntil - performance.now()
      if (calmInMs > 0) return { waitMs: calmInMs + 1 }
      const lanes = Math.min(this.lanes, slots - this.recentTurns)
      await this.fill(lanes, background.signal, (_, turn) => background.spawn('a backfill turn', turn))
    }
    this.loop = background.loop({ name: 'starting backfill turns', everyMs: IDLE_MS, step })
  }

  /** Until nothing is missing. A relay is left once it has had its time for one cycle, or a turn has ended early. */
  async runOnce(signal: AbortSignal): Promise<void> {
    const { synchronizer } = this.resources.context.config
    const spentMs = new Map<string, number>()
    const left = new Set<string>()
    const failures: unknown[] = []
    const watch = async (url: string, turn: Promise<SyncResult | undefined>): Promise<void> => {
      const startedAt = performance.now()
      const result = await turn.catch((error) => void failures.push(error))
      spentMs.set(url, (spentMs.get(url) ?? 0) + performance.now() - startedAt)
      const isOutOfTime = (spentMs.get(url) ?? 0) > timeoutsFor(synchronizer, url).relay * 1000
      if (!result || result.halt || isOutOfTime) left.add(url)
    }
    for (let hasEnded = true; hasEnded || this.running.size > 0; ) {
      if (!hasEnded) await Promise.race([...this.running.values()].map(({ done }) => done))
      const before = [...this.running.keys()]
      if (failures.length === 0) await this.fill(this.lanes, signal, watch, left)
      hasEnded = before.some((url) => !this.running.has(url))
    }
    if (failures.length > 0) throw failures[0]
  }

  private async fill(
    lanes: number,
    signal: AbortSignal,
    watch: (url: string, turn: Promise<SyncResult | undefined>) => Promise<void>,
    left?: Set<string>,
  ): Promise<void> {
    const { context, traffic } = this.resources
    while (this.running.size < lanes && !signal.aborted) {
      if ((await context.archive.refusal(LOOP)) ?? (await traffic.refusal('old'))) return
      if (performance.now() > this.sources.until)
        this.sources = { urls: new Set(await dueRelays(context)), until: performance.now() + IDLE_MS }
      const free = [...this.sources.urls].filter((url) => !this.running.has(url) && !left?.has(url))
      const url = await claimBackfill(context.db.sql, free)
      if (url === undefined) return
      const giveWay = new AbortController()
      const done = watch(url, this.take(url, signal, giveWay.signal)).finally(() => {
        this.running.delete(url)
        this.loop?.wake()
      })
      this.running.set(url, { giveWay, done })
    }
  }

  private async take(url: string, parent: AbortSignal, forSlot: AbortSignal): Promise<SyncResult | undefined> {
    const result = await this.turns.forLoop(url, 'old', parent, (signal, forHost) =>
      withSignal({ parents: [forSlot, forHost] }, (giveWay) =>
        new Turn(this.resources, url, { signal, giveWay }).backfill(),
      ),
    )
    if (result) this.onResult(url, result)
    return result
  }
}
