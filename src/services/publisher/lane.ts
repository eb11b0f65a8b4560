import type { Writer } from '../../relay-client/publish/writer.js'
import type { Background } from '../../runtime/background.js'
import { backoff, HOUR, now, pause } from '../../runtime/clock.js'
import { AT_ONCE, type Loop, type Next } from '../../runtime/loop.js'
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
/** Around an event on the wire. */
const FRAME_BYTES = 32
const LINGER_MS = 1000
const SETTLE_EVERY_MS = 50

interface Parts {
  db: Database
  writers: Writers
  background: Background
  signal: AbortSignal
  /** Runs in the same tick in which the lane is found empty, so that no wake is lost. */
  onEnd(): void
}

/** Carries one lane of the outbox to its relay, in order, without waiting for each OK. */
export class Lane {
  /** Resolves once the lane is empty or the signal has aborted, and what the relay took is recorded. */
  readonly done: Promise<void>
  private readonly loop: Loop
  /** It has found nothing to send, and waits a little for more before it looks at the rows that were put off. */
  private isLingering = false
  /** It waits for such a row. */
  private isPutOff = false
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
    private readonly parts: Parts,
  ) {
    const step = (signal: AbortSignal): Promise<Next> => this.step(signal)
    this.loop = parts.background.loop({ name: 'delivering events', everyMs: LINGER_MS, step }, parts.signal)
    this.done = this.loop.done.then(() => this.settleLast())
  }

  /** False once it has done all that can be done for now. */
  get isWorking(): boolean {
    const mayHaveMore = this.isStale || this.isReading || this.hasSetback
    return this.onWire.size + this.unsettled.size > 0 || (mayHaveMore && this.writer?.trouble === undefined)
  }

  wake(): void {
    this.isStale = true
    this.loop.wake()
  }

  private async step(signal: AbortSignal): Promise<Next> {
    try {
      if (this.isPutOff) this.isStale = true
      if (!this.hasSetback && !this.isStale) return await this.rest()
      this.isLingering = this.isPutOff = false
      return await (this.hasSetback ? this.regroup() : this.sendDue(signal))
    } catch (error) {
      this.isStale = true
      throw error
    }
  }

  private async regroup(): Promise<Next> {
    await Promise.all(this.onWire.values())
    await this.settling
    await this.settleNow()
    this.hasSetback = false
    this.isStale = true
    return AT_ONCE
  }

  private async sendDue(signal: AbortSignal): Promise<Next> {
    const { url, background } = this.id
    const waitMs = this.writer?.waitMs(background) ?? 0
    if (waitMs > 0) return pause(waitMs, signal).then(() => AT_ONCE)
    const window = this.window()
    const room = window - this.onWire.size
    // Half a window at a time keeps the reads few.
    if (room < window / 2) return { waitMs: LINGER_MS }

    this.isStale = false
    this.isReading = true
    const due = await dueEvents(this.parts.db.sql, this.id, [...this.onWire.keys(), ...this.unsettled.keys()], room)
    this.isReading = false
    if (due.length === room) this.isStale = true
    const [first] = due
    if (!first) return AT_ONCE
    const writer = this.parts.writers.to({ url, trusted: first.trusted })
    const isNewlyLimited = writer !== this.writer && writer.paces[background ? 'background' : 'answers'].isLimited
    this.writer = writer
    if (writer.session.isOpen && !this.hasSetback && !isNewlyLimited && writer.waitMs(background) === 0) {
      for (const owed of due) {
        const waitSeconds = this.parts.writers.charge(writer, Buffer.byteLength(owed.json) + FRAME_BYTES)
        if (waitSeconds === 0) this.onWire.set(owed.id, this.send(writer, owed))
        else {
          this.record(owed, now() + waitSeconds)
          // What follows may be of the same job, and so has to wait too.
          this.hasSetback = true
          break
        }
      }
      return AT_ONCE
    }
    // These rows are read again afterwards: by then some may have been replaced.
    this.isStale = true
    if ((await writer.connect())?.kind === 'blocked') {
      for (const owed of due) this.record(owed)
      await this.settling
    }
    return AT_ONCE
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
    if (this.isStale || this.hasSetback) this.loop.wake()
  }

  private record({ id, address }: Owed, retryAt?: number): void {
    this.unsettled.set(id, { id, address, retryAt })
    this.settleSoon()
  }

  private settleSoon(): void {
    this.settling ??= pause(SETTLE_EVERY_MS)
      .then(() => this.settleNow())
      .catch((error) => this.parts.background.report('recording deliveries', error))
      .finally(() => {
        this.settling = undefined
      })
  }

  private async settleNow(): Promise<void> {
    const batch = [...this.unsettled.values()]
    if (batch.length === 0) return
    const busy = await settle(this.parts.db.sql, this.id.url, batch)
    for (const { id } of batch) if (!busy.includes(id)) this.unsettled.delete(id)
  }

  private async settleLast(): Promise<void> {
    await this.settling
    this.settleSoon()
    await this.settling
  }

  /** With nothing to send now: waits for the OKs, then for news, then for the first row that was put off. */
  private async rest(): Promise<Next> {
    if (this.unsettled.size > 0) {
      this.settleSoon()
      return { waitMs: SETTLE_EVERY_MS }
    }
    if (this.onWire.size > 0 || !this.isLingering) {
      this.isLingering = true
      return { waitMs: LINGER_MS }
    }
    const retryAt = await nextRetry(this.parts.db.sql, this.id)
    if (this.isStale) return AT_ONCE
    if (retryAt === undefined) {
      this.parts.onEnd()
      return 'finished'
    }
    this.isPutOff = true
    return { waitMs: Math.min(60_000, retryAt * 1000 - Date.now()) }
  }
}
