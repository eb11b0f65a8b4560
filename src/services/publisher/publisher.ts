import { Counter, Gauge } from 'prom-client'
import type { Context } from '../../context.js'
import { GIFT_WRAP, LEGACY_MESSAGE } from '../../nostr/direct-message.js'
import type { NostrEvent } from '../../nostr/event.js'
import { eventBytes } from '../../nostr/job-reply.js'
import { refusalPrefix } from '../../nostr/relay-message.js'
import type { Answer, Writer } from '../../relay-client/publish/writer.js'
import type { Background } from '../../runtime/background.js'
import { MINUTE, now } from '../../runtime/clock.js'
import { type Component, type Enabling, type Health, ONCE, type ReportsHealth } from '../../runtime/component.js'
import type { Logger } from '../../runtime/log.js'
import type { Loop } from '../../runtime/loop.js'
import { publicUrl } from '../../runtime/secrets.js'
import { withSignal } from '../../runtime/signals.js'
import { bytesSent } from '../../shares/postage.js'
import { forgetLetter, noteRefusal } from '../../store/publishing/letters.js'
import { canonicalUrl, type Destination } from '../../store/publishing/outbox.js'
import type { WaitingLane } from '../../store/publishing/outbox-lanes.js'
import { announcePassing } from '../../store/publishing/passing-events.js'
import { Dispatcher } from './dispatcher.js'
import { Writers, type WritersOptions } from './writers.js'

const TIMING = { answerMs: 10_000, sweepMs: 15_000, idleMs: 30_000 }
const LEASE = 'publisher'
const STANDBY_MS = 500
const RECONNECT_MS = 1000
const FLUSH_MS = 60_000
/** Best-effort events that may wait for the database, and for one relay: a result queues behind those. */
const MAX_PASSING = { database: 256, relay: 64 }
/** Of the budget of a stranger's host, the part that they may fill. The rest is kept for results. */
const PASSING_PART = 0.25
/** A relay is behind once an event has waited this long for it, or half of the monitor's interval. */
const BEHIND_SECONDS = 15 * MINUTE

/**
 * Delivers the outbox. Of several processes one does so at a time, which keeps each job's order and each relay's pace
 * in one place. A process killed before it recorded an OK sends that event again, and the relay sees a duplicate.
 */
export class Publisher implements Component, ReportsHealth {
  private readonly log: Logger
  private readonly outcomes: Counter<'outcome'>
  private readonly waiting: Gauge
  private readonly refusalsTold = new Set<string>()
  private readonly passingTo = new WeakMap<Writer, number>()
  private readonly unannounced: NostrEvent[] = []
  /** By URL, for the operator's relays that take events more slowly than they are made. */
  private behind = new Map<string, string>()
  private running?: { writers: Writers; background: Background; announcing: Loop }

  constructor(
    private readonly context: Context,
    private readonly timing = TIMING,
  ) {
    const registers = [context.metrics]
    this.log = context.log.child({ component: 'publisher' })
    this.outcomes = new Counter({
      name: 'relaysonde_publish_total',
      help: 'Attempts to hand an event to a relay, by outcome',
      labelNames: ['outcome'],
      registers,
    })
    this.waiting = new Gauge({
      name: 'relaysonde_outbox_events',
      help: 'Deliveries owed at the last sweep; 0 in a process that stands by',
      registers,
    })
    const connections: Gauge = new Gauge({
      name: 'relaysonde_publisher_connections',
      help: 'Open connections to relays',
      collect: () => connections.set(this.running?.writers.openCount ?? 0),
      registers,
    })
  }

  enable({ argument }: Enabling): void {
    const { config, relays, shares, signer, supervisor } = this.context
    const background = supervisor.begin('publisher')
    const options: WritersOptions = {
      signer,
      timeoutMs: this.timing.answerMs,
      signal: background.signal,
      onTrouble: (writer) => this.tellTrouble(writer),
      onAnswer: (writer, answer, event) => {
        this.tellAnswer(writer, answer, event)
        if (event.kind !== GIFT_WRAP && event.kind !== LEGACY_MESSAGE) return
        void background.spawn('recording the fate of a message', this.noteLetter(writer, answer, event))
      },
    }
    const configured = [...config.nostr.relays, ...config.nostr.nip66_relays]
    const writers = new Writers(relays, configured, options, bytesSent(shares))
    const { sweepMs } = this.timing
    const announcing = background.loop({
      name: 'telling live subscribers',
      everyMs: sweepMs,
      step: () => this.announce(),
    })
    background.loop({
      name: 'tending connections',
      everyMs: sweepMs,
      firstAfterMs: sweepMs,
      step: async () => writers.closeIdle(this.timing.idleMs),
    })
    this.running = { writers, background, announcing }
    if (argument === ONCE) return
    background.loop({ name: 'reconnecting', everyMs: RECONNECT_MS, step: async () => this.reconnect(writers) })
    const deliver = (leased: AbortSignal): Promise<void> =>
      this.dispatcher({ writers, background })
        .run(leased)
        .finally(() => this.noteWaiting([]))
    background.loop(
      this.context.cluster.leading({ name: 'publishing', lease: LEASE, everyMs: STANDBY_MS, lead: deliver }),
    )
  }

  async disable(deadline?: AbortSignal): Promise<void> {
    const { running } = this
    this.running = undefined
    await running?.background.stop(deadline)
  }

  health(): Health {
    const writers = [...(this.running?.writers.operators.values() ?? [])]
    const faults = writers.flatMap(({ trouble, destination: { url } }) => {
      const cause = trouble ?? this.behind.get(url)
      return cause ? `${publicUrl(url)} (${cause})` : []
    })
    // A relay that is dialled only when there is something to send is not away when it is not connected.
    const kept = writers.filter((writer) => writer.session.isOpen || this.isKeptOpen(writer))
    const relays = kept.map((writer) => ({
      url: publicUrl(writer.destination.url),
      connected: writer.session.isOpen,
    }))
    if (faults.length === 0) return { status: 'ok', relays }
    return { status: 'degraded', detail: `events are waiting for ${faults.join(', ')}`, relays }
  }

  /** For a command that is about to exit: delivers what can be delivered now, unless a running bot is doing so. */
  async flush(signal: AbortSignal): Promise<void> {
    if (!this.running) return
    const dispatcher = this.dispatcher(this.running)
    const done = new AbortController()
    await withSignal(
      { parents: [signal, done.signal, this.running.background.signal], timeoutMs: FLUSH_MS },
      (limited) =>
        this.context.cluster.withLease(LEASE, limited, async (leased) => {
          const watch = setInterval(() => dispatcher.isWorking || done.abort(), 50)
          await dispatcher.run(leased).finally(() => clearInterval(watch))
        }),
    )
  }

  /** Best effort, and not stored: to these relays if they can take it now, and to the own relay's live subscribers. */
  sendOnce(event: NostrEvent, relays: readonly Destination[]): void {
    if (!this.running) return
    const { writers } = this.running
    for (const writer of new Set(relays.map((relay) => writers.to(relay)))) void this.pass(writer, event)
    if (this.unannounced.length < MAX_PASSING.database) this.unannounced.push(event)
    this.running.announcing.wake()
  }

  private dispatcher({ writers, background }: { writers: Writers; background: Background }): Dispatcher {
    const { context, timing } = this
    const onGivenUp = (count: number): void => this.outcomes.inc({ outcome: 'given-up' }, count)
    return new Dispatcher({
      db: context.db,
      writers,
      background,
      sweepMs: timing.sweepMs,
      onGivenUp,
      onSwept: (lanes) => this.noteWaiting(lanes),
    })
  }

  private noteWaiting(lanes: WaitingLane[]): void {
    this.waiting.set(lanes.reduce((sum, { events }) => sum + events, 0))
    const patience = Math.min(BEHIND_SECONDS, this.context.config.monitor.interval / 2)
    const late = lanes.filter(({ url, since }) => now() - since > patience && this.running?.writers.operators.has(url))
    const cause = ({ events, since }: WaitingLane): string =>
      `it is behind by ${events} events, the oldest made ${Math.round((now() - since) / MINUTE)} minutes ago`
    for (const lane of late) {
      if (this.behind.has(lane.url) || this.running?.writers.operators.get(lane.url)?.trouble) continue
      this.log.warn(
        `${publicUrl(lane.url)} takes fewer events than the bot makes: ${cause(lane)}. New and changed reports go first`,
      )
    }
    this.behind = new Map(late.map((lane) => [lane.url, cause(lane)]))
  }

  private isKeptOpen({ trouble, destination }: Writer): boolean {
    return trouble !== undefined || this.context.config.nostr.relays.map(canonicalUrl).includes(destination.url)
  }

  /** With nothing to send, nothing else would find out that a relay is back. Each writer has its own back-off. */
  private reconnect(writers: Writers): void {
    for (const writer of writers.operators.values()) if (this.isKeptOpen(writer)) void writer.connect()
  }

  private async pass(writer: Writer, event: NostrEvent): Promise<void> {
    const count = (change: number): unknown => this.passingTo.set(writer, (this.passingTo.get(writer) ?? 0) + change)
    const isRoom =
      (this.passingTo.get(writer) ?? 0) < MAX_PASSING.relay &&
      this.running?.writers.charge(writer, eventBytes(event), PASSING_PART) === 0
    count(1)
    // Where a relay limits us, what it still takes is kept for results.
    if (!isRoom || (await writer.connect()) || writer.waitMs(false) > 0) this.outcomes.inc({ outcome: 'skipped' })
    else if ((await writer.send(event, false)).meaning === 'again') await writer.send(event, false)
    count(-1)
  }

  private async announce(): Promise<void> {
    if (this.unannounced.length > 0) await announcePassing(this.context.db.sql, this.unannounced.splice(0))
  }

  private async noteLetter({ destination }: Writer, { meaning, reason }: Answer, { id }: NostrEvent): Promise<void> {
    const { sql } = this.context.db
    if (meaning === 'accepted') await forgetLetter(sql, id)
    else if (meaning === 'permanent' || meaning === 'unclear') await noteRefusal(sql, id, { ...destination, reason })
  }

  private tellTrouble({ destination, trouble, session }: Writer): void {
    // A stranger's reply relay may come from an encrypted request, and so is never named.
    if (!destination.trusted) return
    const { dvm, nostr } = this.context.config
    // The DVM keeps a connection to each home relay, and tells of those itself.
    const isTold =
      dvm.enabled && !(trouble && session.isOpen) && nostr.relays.map(canonicalUrl).includes(destination.url)
    if (trouble)
      this.log[isTold ? 'debug' : 'warn'](
        `cannot publish to ${publicUrl(destination.url)}: ${trouble}. Its events are kept and retried`,
      )
    else this.log[isTold ? 'debug' : 'info'](`publishing to ${publicUrl(destination.url)} again`)
  }

  private tellAnswer({ destination }: Writer, { meaning, reason }: Answer, { kind }: NostrEvent): void {
    this.outcomes.inc({ outcome: meaning })
    const key = `${destination.url} ${kind} ${refusalPrefix(reason)}`
    const isRefusal = meaning === 'permanent' || meaning === 'unclear' || meaning === 'passing'
    // That the relay has a newer version, as from another process, is no fault.
    if (!destination.trusted || !isRefusal || reason.startsWith('replaced:') || this.refusalsTold.has(key)) return
    this.refusalsTold.add(key)
    this.log.warn(`${publicUrl(destination.url)} refused an event of kind ${kind}: ${reason || 'no reason given'}`)
  }
}
