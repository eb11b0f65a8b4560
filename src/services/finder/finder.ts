import { hash } from 'node:crypto'
import { setImmediate as breathe } from 'node:timers/promises'
import { Counter } from 'prom-client'
import type { Context } from '../../context.js'
import { relayScreen } from '../../net/relay-screen.js'
import type { NostrEvent } from '../../nostr/event.js'
import type { Background } from '../../runtime/background.js'
import { now, pause } from '../../runtime/clock.js'
import {
  type Component,
  type Counts,
  type Cyclic,
  type Enabling,
  type Health,
  ONCE,
  type ReportsHealth,
} from '../../runtime/component.js'
import { publicUrl } from '../../runtime/secrets.js'
import { abortable } from '../../runtime/signals.js'
import { eventsAfter } from '../../store/archive/events.js'
import { readState, writeState } from '../../store/cluster/service-state.js'
import { RELAYS_REPORTED, selectUnknownRelays } from '../../store/consensus/monitor-reports.js'
import { type FoundRelay, insertRelays } from '../../store/relays/relays.js'
import { urlsInEvent } from './found-urls.js'
import { fetchList, restAfter } from './list-source.js'

const EVENTS_AT_A_TIME = 2000
/** URLs normalised before the event loop gets a turn. */
const URLS_AT_A_TIME = 200
/** A URL that this many people name in one batch gets past the cap on a host's unusual paths. */
const VOUCHING_AUTHORS = 3
/** Between two readings of the reports: this many times what the last one took, or a second. */
const REST_FACTOR = 10
const MIN_REST_MS = 1000

/** A list source's failures in a row. */
interface Failures {
  failures?: number
  failedAt?: number
}

/** A text that was meant as a relay URL, where it first stood, and who named it. */
type Mentions = Map<string, { detail: string; authors: Set<string> }>

/** Learns relay URLs from API lists, from monitors' reports and from archived events. */
export class Finder implements Component, Cyclic, ReportsHealth {
  readonly intervalSeconds: number
  private readonly admit: ReturnType<typeof relayScreen>
  private readonly outcomes: Counter<'source' | 'outcome'>
  private failing: string[] = []
  private background?: Background

  constructor(private readonly context: Context) {
    this.intervalSeconds = context.config.finder.interval
    this.admit = relayScreen(context, 'harvested')
    this.outcomes = new Counter({
      name: 'relaysonde_finder_urls_total',
      help: 'Relay URLs that were added, or refused and why',
      labelNames: ['source', 'outcome'],
      registers: [context.metrics],
    })
  }

  enable({ argument }: Enabling): void {
    const { config, supervisor } = this.context
    this.failing = []
    if (argument === ONCE || !config.finder.events.enabled) return
    this.background = supervisor.begin('finder')
    // On a new bot the reports arrive just after the first cycle, and should not wait for the second.
    this.background.loop({
      name: 'reading reports for relays',
      everyMs: this.intervalSeconds * 1000,
      restMs: MIN_REST_MS,
      wakeOn: [RELAYS_REPORTED],
      step: (signal) => this.followReports(signal),
    })
  }

  async disable(deadline?: AbortSignal): Promise<void> {
    await this.background?.stop(deadline)
  }

  /** A list that fails is no fault of the bot's, and other sources go on, so it is told without degrading. */
  health(): Health {
    return { status: 'ok', ...(this.failing.length > 0 && { detail: `no list from ${this.failing.join(', ')}` }) }
  }

  async cycle(signal: AbortSignal): Promise<Counts> {
    const { cluster, config } = this.context
    const counts: Counts = { sources: 0, failedSources: 0, events: 0, found: 0, added: 0, refused: 0, capped: 0 }
    await cluster.withLease('finder', signal, async (held) => {
      if (config.finder.api.enabled) await this.readLists(counts, held)
      if (!config.finder.events.enabled) return
      add(counts, await this.readReports(held))
      await this.readEvents(counts, held)
    })
    return counts
  }

  private async readLists(counts: Counts, signal: AbortSignal): Promise<void> {
    const { config, db, dialer, log } = this.context
    const { api, interval } = config.finder
    const delayMs = api.delay_between_requests * 1000
    const failing = new Set<string>()
    for (const [index, source] of api.sources.filter(({ enabled }) => enabled).entries()) {
      const detail = publicUrl(source.url)
      // By hash, since its query may hold a token.
      const key = `list ${hash('sha256', source.url)}`
      const { failures = 0, failedAt = 0 } = (await readState<Failures>(db.sql, 'finder', key)) ?? {}
      if (now() < failedAt + restAfter(failures, interval)) {
        failing.add(new URL(detail).host)
        add(counts, { restingSources: 1 })
        continue
      }
      if (index > 0) await pause(delayMs, signal)
      const { urls, trouble } = await fetchList(dialer, source, { delayMs, signal })
      signal.throwIfAborted()
      const mention = { detail, authors: new Set<string>() }
      add(counts, await this.keep(new Map(urls.map((url) => [url, mention])), 'api', signal))
      add(counts, trouble ? { failedSources: 1 } : { sources: 1 })
      const isDead = trouble !== undefined && urls.length === 0
      await writeState(db.sql, 'finder', key, isDead ? { failures: failures + 1, failedAt: now() } : {})
      if (trouble) log.warn({ source: detail }, `a relay list was ${isDead ? 'skipped' : 'cut short'}: ${trouble}`)
      if (isDead) failing.add(new URL(detail).host)
    }
    this.failing = [...failing]
  }

  private async readReports(signal: AbortSignal): Promise<Counts> {
    const unknown = await abortable(selectUnknownRelays(this.context.db.sql), signal)
    const mentions: Mentions = new Map(
      unknown.map(({ url, id, authors }) => [url, { detail: `30166:${id}`, authors: new Set(authors) }]),
    )
    return this.keep(mentions, 'event', signal)
  }

  private async followReports(signal: AbortSignal): Promise<void> {
    const started = performance.now()
    await this.readReports(signal)
    await pause(REST_FACTOR * (performance.now() - started) - MIN_REST_MS, signal)
  }

  /** The cursor moves after the relays are in. A kill in between repeats a batch, which changes nothing. */
  private async readEvents(counts: Counts, signal: AbortSignal): Promise<void> {
    const { sql } = this.context.db
    let cursor = (await readState<number>(sql, 'finder', 'events')) ?? 0
    for (let done = false; !done; ) {
      const batch = await abortable(eventsAfter(sql, cursor, EVENTS_AT_A_TIME), signal)
      add(counts, { events: batch.events.length, ...(await this.keep(mentionsIn(batch.events), 'event', signal)) })
      ;({ cursor, done } = batch)
      await writeState(sql, 'finder', 'events', cursor)
    }
  }

  private async keep(mentions: Mentions, source: FoundRelay['source'], signal: AbortSignal): Promise<Counts> {
    const found: FoundRelay[] = []
    // The most named come first, and so get the places that a host has left.
    const ranked = [...mentions].sort(([, a], [, b]) => b.authors.size - a.authors.size)
    for (const [index, [text, { detail, authors }]] of ranked.entries()) {
      if (index % URLS_AT_A_TIME === 0) await breathe(undefined, { signal })
      const url = this.admit(text)
      if (typeof url === 'string') found.push({ url, source, detail, vouched: authors.size >= VOUCHING_AUTHORS })
      else this.outcomes.inc({ source, outcome: url.refused })
    }
    const { added, capped } = await abortable(insertRelays(this.context.db.sql, found), signal)
    this.outcomes.inc({ source, outcome: 'added' }, added)
    this.outcomes.inc({ source, outcome: 'capped' }, capped)
    return { found: found.length, added, refused: ranked.length - found.length, capped }
  }
}

function mentionsIn(events: NostrEvent[]): Mentions {
  const mentions: Mentions = new Map()
  for (const event of events) {
    for (const text of urlsInEvent(event)) {
      const mention = mentions.get(text) ?? { detail: `${event.kind}:${event.id}`, authors: new Set<string>() }
      mention.authors.add(event.pubkey)
      mentions.set(text, mention)
    }
  }
  return mentions
}

function add(total: Counts, more: Counts): void {
  for (const [name, count] of Object.entries(more)) total[name] = (total[name] ?? 0) + count
}
