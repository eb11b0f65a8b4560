import type { Writer } from '../../relay-client/publish/writer.js'
import { backoff, HOUR, now, pause, Wakeup } from '../../runtime/clock.js'
import type { Logger } from '../../runtime/log.js'
import type { Database } from '../../store/database.js'
import {
  dueEvents,
  type LaneId,
  nextRetry,
  type Owed,
  type Settlement,
  settle,
} from '../../store/publishing/outbox-lanes.js'
import type { Writers } from './writers.js'

/** Events handed to the writer at once. The background's are few, since an answer queues behind them inside the relay. */
const WINDOW = { answers: 128, background: 8, stranger: 16 }
const UNCLEAR_TRIES = 3
const LINGER_MS = 1000
const SETTLE_EVERY_MS = 50

/** Carries one lane of the outbox to its relay, in order, without waiting for each OK. */
export class Lane {
  private readonly wakeup = new Wakeup()
  private writer?: Writer
  /** Rows may be due that have not been read. */
  private isStale = true
  private isReading = false
  /** Something was not taken: what is on the wire has to come back before the order can be picked up again. */
  private hasSetback = false
  private readonly onWire = new Map<string, Promise<void>>()
  private readonly unsettled = new Map<string, Settlement>()
  private settling?: Promise<void>

  constructor(
    private readonly id: LaneId,
    private readonly db: Database,
    private readonly writers: Writers,
    private readonly log: Logger,
  ) {}

  /** False once it has done all that can be done for now. */
  get isWorking(): boolean {
    const mayHaveMore = this.isStale || this.isReading || this.hasSetback
    return this.onWire.size + this.unsettled.size > 0 || (mayHaveMore && this.writer?.trouble === undefined)
  }

  wake(): void {
    this.isStale = true
    this.wakeup.wake()
  }

  /** Until the lane is empty or the signal aborts. `onEnd` runs in the same tick as that finding, so no wake is lost. */
  async run(signal: AbortSignal, onEnd: () => void): Promise<void> {
    while (!signal.aborted) {
      try {
        if (this.hasSetback) await this.regroup()
        else if (this.isStale) await this.sendDue(signal)
        else if ((await this.rest(signal)) && !this.isStale) break
      } catch (err) {
        this.log.debug({ err, relay: this.id.url }, 'the outbox cannot be read')
        this.isStale = true
        await pause(500, signal)
      }
    }
    onEnd()
    await this.settling
    this.settleSoon()
    await this.settling
  }

  private async regroup(): Promise<void> {
    await Promise.all(this.onWire.values())
    await this.settling
    await this.settleNow()
    this.hasSetback = false
    this.isStale = true
  }

  private async sendDue(signal: AbortSignal): Promise<void> {
    const { url, background } = this.id
    const waitMs = this.writer?.waitMs(background) ?? 0
    if (waitMs > 0) return pause(waitMs, signal)
    const window = this.window()
    const room = window - this.onWire.size
    // Half a window at a time keeps the reads few.
    if (room < window / 2) return this.wakeup.wait(LINGER_MS, signal)

    this.isStale = false
    this.isReading = true
    const due = await dueEvents(this.db.sql, this.id, [...this.onWire.keys(), ...this.unsettled.keys()], room)
    this.isReading = false
    if (due.length === room) this.isStale = true
    const [first] = due
    if (!first) return
    const writer = this.writers.to({ url, trusted: first.trusted })
    const isNewlyLimited = writer !== this.writer && writer.paces[background ? 'background' : 'answers'].isLimited
    this.writer = writer
    if (writer.session.isOpen && !this.hasSetback && !isNewlyLimited && writer.waitMs(background) === 0) {
      for (const owed of due) this.onWire.set(owed.id, this.send(writer, owed))
      return
    }
    // These rows are read again afterwards: by then some may have been replaced.
    this.isStale = true
    if ((await writer.connect())?.kind === 'blocked') {
      for (const owed of due) this.record(owed)
      await this.settling
    }
  }

  private window(): number {
    const group = this.id.background ? 'background' : 'answers'
    if (this.writer?.paces[group].isLimited) return 1
    return WINDOW[this.writer?.session.isOpen && this.writer.destination.trusted ? group : 'stranger']
  }

  private async send(writer: Writer, owed: Owed): Promise<void> {
    const { meaning } = await writer.send(JSON.parse(owed.json), this.id.background)
    const isOver =
      meaning === 'accepted' || meaning === 'permanent' || (meaning === 'unclear' && owed.attempts + 1 >= UNCLEAR_TRIES)
    if (isOver) this.record(owed)
    else if (meaning !== 'again' && meaning !== 'slow-down') {
      this.record(owed, now() + Math.ceil(backoff(owed.attempts, 1, HOUR)))
    }
    // An event that had been put off was also holding back the rest of its job.
    if (!isOver || owed.attempts > 0) this.hasSetback = true
    this.onWire.delete(owed.id)
    if (this.isStale || this.hasSetback) this.wakeup.wake()
  }

  private record({ id, address }: Owed, retryAt?: number): void {
    this.unsettled.set(id, { id, address, retryAt })
    this.settleSoon()
  }

  private settleSoon(): void {
    this.settling ??= pause(SETTLE_EVERY_MS)
      .then(() => this.settleNow())
      .catch((err) => this.log.debug({ err, relay: this.id.url }, 'deliveries will be recorded later'))
      .finally(() => {
        this.settling = undefined
      })
  }

  private async settleNow(): Promise<void> {
    const batch = [...this.unsettled.values()]
    if (batch.length === 0) return
    const busy = await settle(this.db.sql, this.id.url, batch)
    for (const { id } of batch) if (!busy.includes(id)) this.unsettled.delete(id)
  }

  /** Waits for news, and resolves to true if the lane is empty. */
  private async rest(signal: AbortSignal): Promise<boolean> {
    await this.wakeup.wait(this.unsettled.size > 0 ? SETTLE_EVERY_MS : LINGER_MS, signal)
    if (this.unsettled.size > 0) this.settleSoon()
    if (this.isStale || this.hasSetback || this.onWire.size + this.unsettled.size > 0) return false
    const retryAt = await nextRetry(this.db.sql, this.id)
    if (retryAt === undefined) return true
    await this.wakeup.wait(Math.min(60_000, retryAt * 1000 - Date.now()), signal)
    this.isStale = true
    return false
  }
}
