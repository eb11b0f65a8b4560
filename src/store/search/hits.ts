// Reading the events that may match a search, to see whether they do and whether the viewer may have them.
import type postgres from 'postgres'
import type { NostrEvent } from '../../nostr/event.js'
import type { SearchFilter } from '../../nostr/filter.js'
import { documentOf, PROFILE } from '../../nostr/search/document.js'
import { matchOf } from '../../nostr/search/match.js'
import { type EventRow, eventFields, rowToEvent } from '../archive/events.js'
import { matchesArchived, matchesOwn } from '../archive/filter-sql.js'
import { isOwnVisible, isVisible, STRANGER, type Viewer, wasOfferedTo } from '../archive/visibility.js'
import type { Sql } from '../database.js'
import { rankOf } from '../people/rank.js'
import { authorOf } from './entries.js'
import { fingerprintOf } from './keys.js'
import { type Scored, type Scorer, scorer, textOf } from './order.js'
import { numbers } from './segments.js'

/** What is read at once, and so what holds the thread at once. */
const STEP = { events: 400, bytes: 2 ** 20 }
/** Events are kept in memory for the page up to this much. Those of later hits are read again when they are sent. */
const HELD_BYTES = 4 * 2 ** 20
/** They are the profiles and announcements of the bot's few keys. */
const MOST_OWN = 200

export interface Hit extends Scored {
  id: string
  /** Null for an own event. */
  seq: number | null
  /** About the size of its JSON. */
  bytes: number
  event?: NostrEvent
}

type Row = EventRow & { seq: number; size: number; rank: number }

export class HitReader {
  /** The bytes of all events that were read. */
  bytesRead = 0
  readonly score: Scorer
  private held = 0

  constructor(
    private readonly sql: Sql,
    private readonly filter: SearchFilter & { kinds: Set<number> },
    private readonly viewer: Viewer,
    private readonly signal?: AbortSignal,
  ) {
    this.score = scorer(filter.search.includesSpam)
  }

  /** The hits among archived events. */
  async archived(seqs: number[]): Promise<Hit[]> {
    const hits: Hit[] = []
    for (let at = 0; at < seqs.length; ) {
      this.signal?.throwIfAborted()
      const some = seqs.slice(at, at + STEP.events)
      const rows = await this.rows(some)
      const bytes = rows.reduce((sum, { size }) => sum + size, 0)
      this.bytesRead += bytes
      at += bytes < STEP.bytes ? some.length : some.indexOf(rows.at(-1)?.seq ?? 0) + 1
      for (const row of rows) hits.push(...this.hit(rowToEvent(row), row.seq, row.size + 350, row.rank))
    }
    return hits
  }

  /** The hits among the bot's own events, which are not indexed. */
  async own(): Promise<Hit[]> {
    const { sql, filter } = this
    const rows = await sql<{ json: string; rank: number }[]>`
      select json, ${this.rank()} as rank
      from (select * from own_events where kind = any (${[...filter.kinds]}::integer[]) offset 0) e
      where ${matchesOwn(sql, filter)} and ${isOwnVisible(sql, this.viewer)} limit ${MOST_OWN}`
    return rows.flatMap(({ json, rank }) => this.hit(JSON.parse(json), null, json.length, rank))
  }

  private rank(): postgres.Fragment {
    return rankOf(this.sql, this.sql`e.pubkey`)
  }

  /** In the order given, up to the one that takes them past a step's bytes. */
  private rows(seqs: number[]): Promise<Row[]> {
    const { sql } = this
    return sql<Row[]>`
      select ${eventFields(sql)}, e.seq, e.size, ${this.rank()} as rank from (
        select e.*, place, sum(e.size) over (order by place rows unbounded preceding) - e.size as before
        from unnest(${numbers(sql, seqs)}) with ordinality given (seq, place),
          lateral (select * from events where seq = given.seq offset 0) e
        where ${matchesArchived(sql, this.filter)} and ${wasOfferedTo(sql, STRANGER)} and ${isVisible(sql, this.viewer)}
      ) e where before < ${STEP.bytes} order by place`
  }

  private hit(event: NostrEvent, seq: number | null, bytes: number, rank: number): Hit[] {
    const document = documentOf(event)
    const match = document && matchOf(this.filter.search, event, document)
    if (!document || match === undefined) return []
    const { id, created_at: createdAt } = event
    const [isProfile, author] = [event.kind === PROFILE, authorOf(event.pubkey)]
    const score = this.score(isProfile, match, rank, createdAt)
    const text = textOf(fingerprintOf(document), author, rank)
    this.held += bytes
    return [
      { id, seq, bytes, createdAt, isProfile, author, score, text, event: this.held < HELD_BYTES ? event : undefined },
    ]
  }
}
