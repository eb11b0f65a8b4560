import { MINUTE, now, Wakeup, within } from '../../runtime/clock.js'
import type { Logger } from '../../runtime/log.js'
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
  log: Logger
  sweepMs: number
  onSwept(lanes: WaitingLane[]): void
  onGivenUp(count: number): void
}

/** Keeps a lane running for every relay that is owed something, and clears out what is no longer owed. */
export class Dispatcher {
  private readonly lanes = new Map<string, Lane>()
  private readonly running = new Set<Promise<void>>()
  private hasSwept = false

  constructor(private readonly options: DispatcherOptions) {}

  get isWorking(): boolean {
    return !this.hasSwept || [...this.lanes.values()].some((lane) => lane.isWorking)
  }

  async run(signal: AbortSignal): Promise<void> {
    const { db, log, sweepMs } = this.options
    const missed = new Wakeup()
    const unlisten = await db.listen(OUTBOX_CHANNEL, (name) => this.wake(parseLane(name), signal), missed.wake)
    while (!signal.aborted) {
      const isDone = await this.sweep(signal).catch((err) => log.debug({ err }, 'the outbox cannot be swept'))
      await missed.wait(isDone ? sweepMs : 500, signal)
    }
    unlisten()
    await within(1000, Promise.all(this.running))
  }

  private async sweep(signal: AbortSignal): Promise<boolean> {
    const { db, writers, onSwept, onGivenUp } = this.options
    const pruned = await pruneOwnEvents(db.sql)
    onGivenUp(await giveUp(db.sql, now() - GIVE_UP_SECONDS, [...writers.operators.keys()]))
    const lanes = await waitingLanes(db.sql)
    onSwept(lanes)
    for (const lane of lanes) this.wake(lane, signal)
    this.hasSwept = true
    return pruned < PRUNE_BATCH
  }

  private wake(id: LaneId, signal: AbortSignal): void {
    const { db, writers, log } = this.options
    const key = `${id.background} ${id.url}`
    this.lanes.get(key)?.wake()
    if (this.lanes.has(key) || signal.aborted || (this.lanes.size >= MAX_LANES && !writers.operators.has(id.url)))
      return
    const lane = new Lane(id, db, writers, log)
    this.lanes.set(key, lane)
    const run = lane.run(signal, () => this.lanes.delete(key)).finally(() => this.running.delete(run))
    this.running.add(run)
  }
}
