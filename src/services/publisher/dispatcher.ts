import type { Background } from '../../runtime/background.js'
import { MINUTE, now } from '../../runtime/clock.js'
import type { Loop, Next } from '../../runtime/loop.js'
import type { Database } from '../../store/database.js'
import { OUTBOX_CHANNEL, PRUNE_BATCH, pruneOwnEvents } from '../../store/publishing/outbox.js'
import { giveUp, type LaneId, parseLane, type WaitingLane, waitingLanes } from '../../store/publishing/outbox-lanes.js'
import { Lane } from './lane.js'
import type { Writers } from './writers.js'

const GIVE_UP_SECONDS = 15 * MINUTE
/** Further strangers' relays wait in the outbox for a later sweep. */
const MAX_LANES = 1000

export interface DispatcherOptions {
  db: Database
  writers: Writers
  background: Background
  sweepMs: number
  onSwept(lanes: WaitingLane[]): void
  onGivenUp(count: number): void
}

/** Keeps a lane running for every relay that is owed something, and clears out what is no longer owed. */
export class Dispatcher {
  private readonly lanes = new Map<string, Lane>()
  private hasSwept = false

  constructor(private readonly options: DispatcherOptions) {}

  get isWorking(): boolean {
    return !this.hasSwept || [...this.lanes.values()].some((lane) => lane.isWorking)
  }

  /** Until the signal aborts. */
  async run(signal: AbortSignal): Promise<void> {
    const { db, background, sweepMs } = this.options
    let sweeps: Loop | undefined
    const unlisten = await db.listen(
      OUTBOX_CHANNEL,
      (name) => this.wake(parseLane(name), signal),
      () => sweeps?.wake(),
    )
    sweeps = background.loop({ name: 'sweeping the outbox', everyMs: sweepMs, step: () => this.sweep(signal) }, signal)
    await sweeps.done
    unlisten()
    await Promise.all([...this.lanes.values()].map(({ done }) => done))
  }

  private async sweep(signal: AbortSignal): Promise<Next | undefined> {
    const { db, writers, onSwept, onGivenUp } = this.options
    const pruned = await pruneOwnEvents(db.sql)
    onGivenUp(await giveUp(db.sql, now() - GIVE_UP_SECONDS, [...writers.operators.keys()]))
    const lanes = await waitingLanes(db.sql)
    onSwept(lanes)
    for (const lane of lanes) this.wake(lane, signal)
    this.hasSwept = true
    return pruned < PRUNE_BATCH ? undefined : { waitMs: 500 }
  }

  private wake(id: LaneId, signal: AbortSignal): void {
    const { db, writers, background } = this.options
    const key = `${id.background} ${id.url}`
    this.lanes.get(key)?.wake()
    if (this.lanes.has(key) || signal.aborted || (this.lanes.size >= MAX_LANES && !writers.operators.has(id.url)))
      return
    this.lanes.set(key, new Lane(id, { db, writers, background, signal, onEnd: () => this.lanes.delete(key) }))
  }
}
