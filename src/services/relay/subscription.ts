import { type EventFilter, isSearch, matches } from '../../nostr/filter.js'
import { MINUTE, now, pause } from '../../runtime/clock.js'
import { LimitMet } from '../../shares/limit.js'
import type { Holding } from '../../shares/memory.js'
import { arrivals } from '../../store/archive/arrivals.js'
import { type EventKey, eventTexts, newestFirst, type Page, piecesOf } from '../../store/archive/event-queries.js'
import { mayRead, type Viewer } from '../../store/archive/visibility.js'
import type { Sql } from '../../store/database.js'
import { SEARCH_LIMITS } from '../../store/search/searcher.js'
import type { ArchiveFeed } from './archive-feed.js'
import type { Lifetime } from './lifetime.js'
import { LIMITS } from './limits.js'
import type { Subscriber } from './subscriptions.js'
import type { Wire } from './wire.js'

/** An event that was sent as a stored one may still be on its way through a live feed for this long. */
const OVERLAP_MS = 5000

export const tooManyPages = (): LimitMet =>
  new LimitMet('too many large pages are unread, and a lower limit needs less', 5)

/** What a search found comes first, by its score. */
const bestFirst = (a: EventKey, b: EventKey): number =>
  (b.score ?? -Infinity) - (a.score ?? -Infinity) || newestFirst(a, b)

/** What a subscription has of its connection. All that waits rejects once the subscription has ended. */
export interface Connection {
  wire: Wire
  viewer: Viewer
  givesHints: boolean
  archive: Pick<ArchiveFeed, 'head'>
  seek(ids: string[], authors: string[]): void
  lifetime: Lifetime
  query<T>(query: (sql: Sql) => Promise<T>): Promise<T>
  /** Memory for a page. */
  holding(): Holding
  /** It may call `onStart` before its query. */
  page(filter: EventFilter, limit: number, bytes: number, onStart: () => void): Promise<Page>
  /** Runs work after all that the connection has asked for so far. */
  queue(work: () => Promise<void>): void
}

/**
 * One REQ. The bot's own events flow at once, so that a result never waits for a query. Newly archived ones flow only
 * after EOSE: they may be of any date, and among a page they would mislead a client that goes on from its oldest.
 */
export class Subscription implements Subscriber {
  awaitsAfter = Infinity
  /** Ids that may come a second time. */
  private sent?: Set<string> = new Set()
  /** The archive's head when the REQ came. */
  private readonly openedAt: number

  constructor(
    private readonly id: string,
    readonly filters: EventFilter[],
    private readonly connection: Connection,
  ) {
    this.openedAt = connection.archive.head
  }

  get viewer(): Viewer {
    return this.connection.viewer
  }

  deliver(eventId: string, json: string, seq?: number): void {
    if (seq === undefined) this.send(eventId, json, true)
    else if (this.connection.wire.isBackedUp) this.follow(seq - 1)
    else this.send(eventId, json, false)
  }

  async sendStored(): Promise<void> {
    const holding = this.connection.holding()
    try {
      await this.sendPage(holding)
    } finally {
      holding.shrink()
      // A client that does not read is not given its next page by closing this one.
      if (this.connection.lifetime.hasEnded) await this.connection.wire.drained()
    }
  }

  private async sendPage(holding: Holding): Promise<void> {
    const { wire, query, lifetime, givesHints } = this.connection
    const { keys, hint, head } = await this.page(holding)
    const mayRecur = ({ seq, createdAt }: EventKey): boolean => (seq ? seq > head : createdAt > now() - 5 * MINUTE)
    const pieces = keys.length > 0 ? [...piecesOf(keys, LIMITS.pieceBytes)] : [[]]
    for (const piece of pieces) {
      const lacking = piece.filter(({ json }) => json === undefined)
      const texts = lacking.length > 0 ? await query((sql) => eventTexts(sql, lacking)) : undefined
      lifetime.throwIfEnded()
      const sent = wire.sendTogether(() => {
        for (const key of piece) {
          const json = key.json ?? texts?.get(key.id)
          if (json) this.send(key.id, json, mayRecur(key))
        }
        if (piece === pieces.at(-1)) wire.send(hint && givesHints ? ['EOSE', this.id, [hint]] : ['EOSE', this.id])
      })
      await lifetime.during(sent)
      holding.noteUse()
    }
    this.follow(head)
  }

  private send(eventId: string, json: string, mayRecur: boolean): void {
    if (this.sent?.has(eventId)) return
    if (mayRecur && this.sent && this.sent.size < LIMITS.page) this.sent.add(eventId)
    this.connection.wire.sendEvent(this.id, json)
  }

  private endOverlap(): void {
    const { lifetime } = this.connection
    const forget = (): void => {
      this.sent = undefined
    }
    if (!this.sent?.size || lifetime.hasEnded) forget()
    else void pause(OVERLAP_MS, lifetime.signal).then(forget)
  }

  /** One more than the limit is looked for, so that the NIP-67 hint is known and not guessed. */
  private async page(holding: Holding): Promise<Page & { hint?: 'finish' | 'more' }> {
    const { filters, connection } = this
    const found = new Map<string, EventKey>()
    const beyond: EventKey[] = []
    const hasLiveOnly = filters.some(({ limit }) => limit === 0)
    let head = hasLiveOnly ? this.openedAt : Infinity
    let room: number = LIMITS.pieceBytes
    let isPartial = hasLiveOnly
    const holdFor = (keys: number): void => {
      connection.lifetime.throwIfEnded()
      const more = keys * LIMITS.keyBytes + LIMITS.pieceBytes - room - holding.bytes
      if (more < 0) holding.shrink(-more)
      else if (!holding.grow(more)) throw tooManyPages()
    }
    for (const filter of filters.filter(({ limit }) => limit !== 0)) {
      const most = filter.search ? SEARCH_LIMITS.page : LIMITS.page
      // The size of a message bounds the ids, and whoever lists them wants them all.
      const limit = filter.ids
        ? Math.min(filter.limit ?? Infinity, filter.ids.size)
        : Math.min(filter.limit ?? LIMITS.defaultPage, most, Math.max(0, 2 * LIMITS.page - found.size))
      // Ahead of the query, so that a page for which there is no room costs the database nothing.
      const page = await connection.page(filter, limit + 1, room, () => holdFor(found.size + limit))
      head = Math.min(head, Math.max(page.head, this.openedAt))
      isPartial ||= page.isPartial === true
      beyond.push(...page.keys.splice(limit))
      for (const key of page.keys) {
        if (key.json) room -= key.bytes
        if (key.json || !found.has(key.id)) found.set(key.id, key)
      }
      holdFor(found.size)
      if (filter.ids && page.keys.length < limit) {
        const lacking = [...filter.ids].filter((id) => !found.has(id))
        connection.seek(lacking, [...(filter.authors ?? [])])
      }
    }
    const keys = [...found.values()].sort(bestFirst)
    if (beyond.some((key) => !found.has(key.id))) return { keys, head, hint: 'more' }
    return { keys, head, hint: beyond.length === 0 && !isPartial ? 'finish' : undefined }
  }

  /**
   * Joins the feed, having all up to the `seq` given. If the feed has gone on, as after a long page or when a backfill
   * comes faster than the client reads, the subscription first reads the rest for itself, at the client's pace.
   */
  private follow(after: number): void {
    const { archive, viewer, wire, query, lifetime, queue } = this.connection
    if (after >= archive.head) {
      this.awaitsAfter = after
      this.endOverlap()
      return
    }
    this.awaitsAfter = Infinity
    queue(async () => {
      await wire.drained()
      const span = { after, head: archive.head }
      const { events, cursor } = await query((sql) => arrivals(sql, span, this.filters))
      lifetime.throwIfEnded()
      const hasSearch = this.filters.some(isSearch)
      for (const { event, readers } of events) {
        if (hasSearch && !this.filters.some((filter) => matches(filter, event))) continue
        if (mayRead(event, readers, viewer)) this.send(event.id, JSON.stringify(event), false)
      }
      this.follow(cursor)
    })
  }
}
