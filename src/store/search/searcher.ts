import { Histogram, type Registry } from 'prom-client'
import type { Config } from '../../config/schema.js'
import type { NostrEvent } from '../../nostr/event.js'
import type { EventFilter, SearchFilter } from '../../nostr/filter.js'
import { MAX_SEARCH_LENGTH, parseSearch } from '../../nostr/search/query.js'
import { codeOf, Problem } from '../../runtime/problem.js'
import type { Account } from '../../shares/account.js'
import type { Party } from '../../shares/limit.js'
import type { Line } from '../../shares/line.js'
import { type EventKey, eventTexts, type Page, piecesOf, readerSettings } from '../archive/event-queries.js'
import { STRANGER, type Viewer } from '../archive/visibility.js'
import type { Database, Sql } from '../database.js'
import { AuthorRanks } from './author-ranks.js'
import type { Hit } from './hits.js'
import { isSearchedWhole, listsMoreThan, type Sources, search } from './search.js'
import { readIndex } from './segments.js'

export const SEARCH_LIMITS = {
  /** Amethyst asks for so many profiles. */
  page: 1000,
  /** Each is read, to see that it matches and may be counted. */
  counted: 20_000,
  /** Of the events that `find` gives. */
  foundBytes: 4 * 2 ** 20,
  statementMs: 10_000,
}

const TIMED_OUT = '57014'

/** Who asks: what they may see, and whom the time is charged to. */
export interface Asker {
  party: Party
  viewer?: Viewer
  signal?: AbortSignal
}

export interface Wanted extends Partial<Omit<EventFilter, 'search'>> {
  /** As a person typed it. */
  text: string
  limit: number
}

function keysOf(hits: Hit[], bytes: number): EventKey[] {
  let room = bytes
  return hits.map(({ id, createdAt, seq, bytes, score, event }) => {
    const json = room > 0 && event ? JSON.stringify(event) : undefined
    if (json) room -= bytes
    return { id, createdAt, isOwn: seq === null, bytes, seq, score, json }
  })
}

/** Searches for every door. They wait in a line of their own, and so hold up neither plain reads nor jobs. */
export class Searcher {
  private readonly line: Line
  private readonly durations: Histogram
  private ranks?: AuthorRanks

  constructor(private readonly parts: { config: Config; db: Database; metrics: Registry; shares: Account }) {
    const plan = parts.config.database.max_connections < 6 ? { places: 1 } : { places: 2, perParty: 1 }
    this.line = parts.shares.line('searches', { what: 'searches', mostWaiting: 100, ...plan })
    this.durations = new Histogram({
      name: 'relaysonde_search_duration_seconds',
      help: 'Searches through any door, without their wait',
      buckets: [0.01, 0.03, 0.1, 0.3, 1, 3],
      registers: [parts.metrics],
    })
  }

  get isEnabled(): boolean {
    return this.parts.config.search.enabled
  }

  /** The best events for a text, best first. A blank text finds none. */
  async find({ text, limit, ...rest }: Wanted, asker: Asker): Promise<NostrEvent[]> {
    if (text.length > MAX_SEARCH_LENGTH) {
      throw new Problem('invalid', `a search may have ${MAX_SEARCH_LENGTH} characters at most`)
    }
    const { tags = new Map(), since = 0, until = Number.MAX_SAFE_INTEGER } = rest
    const filter = { ...rest, tags, since, until, search: parseSearch(text) ?? { terms: [], includesSpam: false } }
    return this.inSnapshot(asker, async (sources, viewer) => {
      const { hits } = await search(sources, filter, viewer, Math.min(limit, SEARCH_LIMITS.page))
      const [keys = []] = piecesOf(keysOf(hits, 0), SEARCH_LIMITS.foundBytes)
      const texts = await eventTexts(
        sources.sql,
        keys.filter((_, at) => !hits[at]?.event),
      )
      return keys.map(({ id }, at): NostrEvent => hits[at]?.event ?? JSON.parse(texts.get(id) as string))
    })
  }

  /** As `newestPage`, but best first. Its events have been read anyway, so four times the `bytes` bring their JSON. */
  page(filter: SearchFilter, limit: number, bytes: number, asker: Asker): Promise<Page> {
    return this.inSnapshot(asker, async (sources, viewer) => {
      const { hits, isAll } = await search(sources, filter, viewer, limit)
      return { keys: keysOf(hits, 4 * bytes), head: sources.index.head, isPartial: !isAll }
    })
  }

  /** The filter by id that matches the same events, copies too: for a count or a set. */
  resolve(filter: SearchFilter, asker: Asker): Promise<EventFilter> {
    const { counted } = SEARCH_LIMITS
    const every = { ...filter, search: { ...filter.search, includesSpam: true } }
    return this.inSnapshot(asker, async (sources, viewer) => {
      const found = (await listsMoreThan(sources, every, counted))
        ? undefined
        : await search(sources, every, viewer, counted)
      if (found?.isAll) return { ...filter, search: undefined, ids: new Set(found.hits.map(({ id }) => id)) }
      if (found && found.hits.length < counted && !isSearchedWhole(sources.index)) {
        throw new Problem('unavailable', 'the search index is still being built, so a count would be too low')
      }
      throw new Problem('blocked', `more than ${counted} events may match; narrow the search, or give since and until`)
    })
  }

  private async inSnapshot<T>(
    { party, viewer = STRANGER, signal }: Asker,
    work: (sources: Sources, viewer: Viewer) => Promise<T>,
  ): Promise<T> {
    if (!this.isEnabled) throw new Problem('blocked', 'search is turned off on this bot')
    const run = async (): Promise<T> => {
      const done = this.durations.startTimer()
      const { sql } = this.parts.db
      const read = async (transaction: Sql): Promise<T> => work(await this.sources(transaction, signal), viewer)
      return (await sql.begin('isolation level repeatable read read only', read).finally(done)) as T
    }
    try {
      return await this.line.run(party, run, signal)
    } catch (error) {
      if (codeOf(error) !== TIMED_OUT) throw error
      throw new Problem('blocked', 'the search is too costly; narrow it with more words, kinds, since or until')
    }
  }

  /** The settings are those of the relay's connections, which the planner's queries are written for. */
  private async sources(sql: Sql, signal?: AbortSignal): Promise<Sources> {
    const settings = readerSettings(SEARCH_LIMITS.statementMs)
    const [, index, ranks] = await Promise.all([
      sql`select count(set_config(key, value, true)) from json_each_text(${JSON.stringify(settings)}::text::json)`.execute(),
      readIndex(sql),
      AuthorRanks.current(sql, this.ranks),
    ])
    this.ranks = ranks
    return { sql, index, ranks, signal }
  }
}
