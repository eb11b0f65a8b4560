import { setImmediate as breathe } from 'node:timers/promises'
import { Counter } from 'prom-client'
import type { Config } from '../../config/schema.js'
import { DialFailure } from '../../net/failure.js'
import { httpGet } from '../../net/http.js'
import type { NostrEvent } from '../../nostr/event.js'
import { pause } from '../../runtime/clock.js'
import type { Component, Counts, Cyclic, Health, ReportsHealth } from '../../runtime/component.js'
import { publicUrl } from '../../runtime/secrets.js'
import { abortable } from '../../runtime/signals.js'
import { eventsAfter } from '../../store/archive/events.js'
import { readState, writeState } from '../../store/housekeeping/service-state.js'
import { type FoundRelay, insertRelays } from '../../store/relays/relays.js'
import type { Context } from '../context.js'
import { relayScreen } from '../relay-screen.js'
import { urlsInEvent, urlsInList } from './found-urls.js'

const MAX_LIST_BYTES = 16 * 2 ** 20
const MAX_LIST_ENTRIES = 100_000
const EVENTS_AT_A_TIME = 2000
/** URLs normalised before the event loop gets a turn. */
const URLS_AT_A_TIME = 200
/** A URL that this many people name in one batch gets past the cap on a host's unusual paths. */
const VOUCHING_AUTHORS = 3

/** A text that was meant as a relay URL, where it first stood, and who named it. */
type Mentions = Map<string, { detail: string; authors: Set<string> }>

/** Learns relay URLs from API lists and from archived events. */
export class Finder implements Component, Cyclic, ReportsHealth {
  readonly intervalSeconds: number
  private readonly admit: ReturnType<typeof relayScreen>
  private readonly outcomes: Counter<'source' | 'outcome'>
  private failing: string[] = []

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

  enable(): void {
    this.failing = []
  }

  disable(): void {
    // All its work is in `cycle`, which the manager stops.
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
      if (config.finder.events.enabled) await this.readEvents(counts, held)
    })
    return counts
  }

  private async readLists(counts: Counts, signal: AbortSignal): Promise<void> {
    const { api } = this.context.config.finder
    const failing = new Set<string>()
    for (const [index, source] of api.sources.filter(({ enabled }) => enabled).entries()) {
      if (index > 0) await pause(api.delay_between_requests * 1000, signal)
      const urls = await this.fetchList(source, signal)
      signal.throwIfAborted()
      const detail = publicUrl(source.url)
      if (typeof urls === 'string') {
        this.context.log.warn({ source: detail }, `a relay list was skipped: ${urls}`)
        failing.add(new URL(detail).host)
        add(counts, { failedSources: 1 })
      } else {
        const mention = { detail, authors: new Set<string>() }
        add(counts, { sources: 1, ...(await this.keep(new Map(urls.map((url) => [url, mention])), 'api', signal)) })
      }
    }
    this.failing = [...failing]
  }

  /** The URLs, or why there are none. */
  private async fetchList(
    { url, timeout }: Config['finder']['api']['sources'][number],
    signal: AbortSignal,
  ): Promise<string[] | string> {
    const body = await httpGet(this.context.dialer, url, {
      trusted: true,
      signal,
      accept: 'application/json',
      maxBytes: MAX_LIST_BYTES,
      timeoutMs: timeout * 1000,
    })
    if (body instanceof DialFailure) return body.message
    const urls = urlsInList(body)
    if (!urls) return 'the reply is neither a JSON list nor {"relays": [...]}'
    return urls.length > MAX_LIST_ENTRIES ? `it has more than ${MAX_LIST_ENTRIES} entries` : urls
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
