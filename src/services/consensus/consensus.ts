import { Gauge } from 'prom-client'
import type { Context } from '../../context.js'
import type { NostrEvent } from '../../nostr/event.js'
import type { Background } from '../../runtime/background.js'
import { MINUTE, now } from '../../runtime/clock.js'
import {
  type Component,
  type Counts,
  type Cyclic,
  type Enabling,
  type Health,
  ONCE,
  type ReportsHealth,
} from '../../runtime/component.js'
import type { Loop, Next } from '../../runtime/loop.js'
import { abortable } from '../../runtime/signals.js'
import { selectUnheardOwnEvents } from '../../store/consensus/monitor-reports.js'
import { lockConsensus, markUndecided } from '../../store/consensus/relay-states.js'
import { OWN_EVENTS_CHANNEL } from '../../store/publishing/outbox.js'
import { RELAY_CHECKED } from '../../store/relays/checks.js'
import { Feed } from './feed.js'
import { HomeAdvice } from './home-advice.js'
import { nameMonitors } from './monitor-names.js'
import { RETENTION, ReportImporter } from './report-importer.js'
import { noteListening, rescore } from './rescore.js'
import { settle } from './settle.js'

/** Reports that come within this time are decided together. */
const GATHER_MS = 250
const IDLE_MS = 5000
const NAMING_MS = 20_000
/** After new events the scores follow early: once this many times their last duration has passed, or two minutes. */
const RESCORE_REST = 30
/** Or at once when the news is this share of all that is held, as after a catch-up. The news pays for the work. */
const RESCORE_SHARE = 0.25
/** An own event is stored within this time of its date. One that took longer waits for the next cycle. */
const OWN_EVENT_LAG = 10 * MINUTE
const MAX_CHECKED_WAITING = 50_000

/** Reads monitors' events, scores the monitors, and keeps each relay's agreed state up to date. */
export class Consensus implements Component, Cyclic, ReportsHealth {
  private readonly importer: ReportImporter
  private readonly advice: HomeAdvice
  private readonly held: Gauge<'what'>
  /** Relays that our monitor has just checked. A failed check changes our vote, but brings no event. */
  private readonly checked = new Set<string>()
  private feeds: Feed[] = []
  private hasOwnNews = false
  /** Events stored since the scores were last worked out. */
  private unscored = 0
  private nextRescore = { at: 0, unscored: 0 }
  private running?: { background: Background; loops: Loop[]; unlisten: (() => void)[] }

  constructor(
    private readonly context: Context,
    homeRelays: () => Health['relays'] = () => [],
  ) {
    this.advice = new HomeAdvice(context, homeRelays)
    this.importer = new ReportImporter(context)
    this.held = new Gauge({
      name: 'relaysonde_consensus_held',
      help: 'Monitors and their reports at the last recomputation',
      labelNames: ['what'],
      registers: [context.metrics],
    })
  }

  get intervalSeconds(): number {
    return this.context.config.consensus.interval
  }

  async enable({ argument }: Enabling): Promise<void> {
    const { cluster, config, db, supervisor } = this.context
    const urls = [...new Set(config.nostr.nip66_relays)]
    this.feeds = urls.map((url) => new Feed(this.context, url, (events) => this.take(events)))
    if (argument === ONCE) return
    const background = supervisor.begin('consensus')
    const pace = { everyMs: IDLE_MS, restMs: GATHER_MS }
    // Each has a loop, so that new reports go on being decided while the scores are worked out.
    const loops = [
      background.loop({ name: 'deciding relays', ...pace, step: (signal) => this.decideNews(signal) }),
      background.loop({ name: 'scoring monitors', ...pace, step: (signal) => this.rescoreIfDue(signal) }),
      background.loop({ name: 'advising on home relays', ...pace, step: () => this.advice.consider() }),
    ]
    background.loop({
      name: 'naming monitors',
      everyMs: NAMING_MS,
      step: (signal) => nameMonitors(this.context, signal),
    })
    for (const feed of this.feeds) background.loop(cluster.leading(feed.following))
    const unlisten: (() => void)[] = []
    this.running = { background, loops, unlisten }
    const onOwnEvent = (): void => {
      this.hasOwnNews = true
      this.wake()
    }
    unlisten.push(await db.listen(OWN_EVENTS_CHANNEL, onOwnEvent, onOwnEvent))
    unlisten.push(await db.listen(RELAY_CHECKED, (payload) => this.onChecked(JSON.parse(payload))))
  }

  async disable(deadline?: AbortSignal): Promise<void> {
    const { running } = this
    this.running = undefined
    if (!running) return
    for (const stop of running.unlisten) stop()
    await running.background.stop(deadline)
  }

  health(): Health {
    const relays = this.feeds.flatMap(({ name: url, connected }) => (connected === undefined ? [] : { url, connected }))
    const troubled = this.feeds.filter(({ connected }) => connected === false)
    if (troubled.length === 0) return { status: 'ok', relays }
    const causes = troubled.map(({ name, trouble }) => `${name} (${trouble})`).join(', ')
    return troubled.length < this.feeds.length
      ? { status: 'ok', detail: `cannot listen on ${causes}`, relays }
      : { status: 'degraded', detail: `no other monitor can be heard: ${causes}`, relays }
  }

  cycle(signal: AbortSignal): Promise<Counts> {
    const work = async (): Promise<Counts> => {
      if (this.feeds.some(({ connected }) => connected)) await noteListening(this.context)
      const own = await this.hearOwnVoice(RETENTION, signal)
      return { own, ...(await this.rescore(signal)) }
    }
    // A query that waits for a database which is down must not hold up a stop.
    return abortable(work(), signal)
  }

  async runOnce(signal: AbortSignal): Promise<Counts> {
    const troubles = await Promise.all(this.feeds.map((feed) => feed.readOnce(signal)))
    const unread = this.feeds.flatMap(({ name }, index) => (troubles[index] ? `${name}: ${troubles[index]}` : []))
    for (const reason of unread) this.context.log.warn({ reason }, "could not read monitors' events")
    const own = await this.hearOwnVoice(RETENTION, signal)
    await noteListening(this.context)
    return { own, unreadRelays: unread.length, ...(await rescore(this.context, signal)) }
  }

  private async take(events: NostrEvent[]): Promise<void> {
    const stored = await this.importer.take(events)
    this.unscored += stored
    if (stored > 0) this.wake()
  }

  private wake(): void {
    for (const loop of this.running?.loops ?? []) loop.wake()
  }

  private onChecked({ url }: { url: string }): void {
    if (this.checked.size >= MAX_CHECKED_WAITING) return
    this.checked.add(url)
    this.wake()
  }

  /** Our own events come straight from the database, so our voice counts with no outside relay. */
  private async hearOwnVoice(maxAge: number, signal: AbortSignal): Promise<number> {
    const { db, signer } = this.context
    let stored = 0
    for (let after: number | undefined = 0; after !== undefined && !signal.aborted; ) {
      const rows = await selectUnheardOwnEvents(db.sql, signer.pubkey, now() - maxAge, after)
      stored += await this.importer.store(rows.map(({ event }) => event))
      after = rows.at(-1)?.seq
    }
    this.unscored += stored
    return stored
  }

  /** Undefined if it is being done already, here or in another process. */
  private rescore(signal: AbortSignal): Promise<Counts | undefined> {
    return this.context.cluster.withLease('consensus:scores', signal, async (held) => {
      const started = performance.now()
      this.unscored = 0
      const counts = await rescore(this.context, held)
      const rest = Math.min(RESCORE_REST * (performance.now() - started), 120_000)
      this.nextRescore = { at: performance.now() + rest, unscored: RESCORE_SHARE * (counts.reports ?? 0) }
      for (const what of ['monitors', 'reports']) this.held.set({ what }, counts[what] ?? 0)
      return counts
    })
  }

  private async rescoreIfDue(signal: AbortSignal): Promise<Next | undefined> {
    const { at, unscored } = this.nextRescore
    if (this.unscored > (performance.now() >= at ? 0 : unscored)) await this.rescore(signal)
    return this.unscored > 0 ? { waitMs: 2 * GATHER_MS } : undefined
  }

  private async decideNews(signal: AbortSignal): Promise<void> {
    if (this.hasOwnNews) {
      this.hasOwnNews = false
      if ((await this.hearOwnVoice(OWN_EVENT_LAG, signal)) > 0) this.wake()
    }
    const checked = [...this.checked]
    if (checked.length > 0) {
      this.checked.clear()
      await this.context.db.sql.begin(async (sql) => {
        await lockConsensus(sql)
        await markUndecided(sql, checked)
      })
    }
    await settle(this.context, signal)
  }
}
