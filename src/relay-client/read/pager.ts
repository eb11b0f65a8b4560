import { parseEvent } from '../../nostr/event.js'
import { type EventHead, peekEvent } from '../../nostr/event-head.js'
import { selector } from '../../nostr/selection.js'
import type { Span } from '../../nostr/spans.js'
import { verifyEvent } from '../../nostr/verify.js'
import type { Lists, Query } from '../lists.js'
import { type Ending, reasonOf } from '../requests.js'
import type { Session } from '../session.js'
import { orderOf, type PageShape } from './page-plan.js'
import type { Sink } from './sink.js'

/** A relay that ignores `limit` is cut off here, and paged like any other. */
const MAX_PAGE = 60_000
/** The last events of a page are kept, up to this many and this much, to be checked before their time is believed. */
const TAIL = 16
const TAIL_BYTES = 2 ** 21
/** Relays that refuse large pages take this one. */
const MODEST_LIMIT = 100
const MAX_NAMES_SEEN = 2000

export interface Page extends PageShape {
  /** The events that fit the request. */
  heads: EventHead[]
  /** The number of all events in it, fitting or not. */
  size: number
  limit?: number
  /** The JSON of its last events. */
  tail: Buffer[]
  ending: Ending
  /** For a broken one. */
  reason: string
}

interface Asking {
  /** By default the usual one; null sends none. */
  limit?: number | null
  /** A probe's events are only counted. */
  probe?: boolean
  /** The archive is known to lack its events. */
  isNew?: boolean
}

const isGenuine = (json: Buffer): boolean => verifyEvent(parseEvent(json)).ok
const shapeOf = (query: Query): string => Object.keys(query).sort().join()

/** Asks one relay for single pages, and learns from them how it reads a filter. */
export class Pager {
  /** The largest page for each limit: the relay's cap is at least that. */
  readonly largest = new Map<number | undefined, number>()
  /** Those of the events that the relay has sent, the first ones first. */
  readonly kindsSeen = new Set<number>()
  readonly authorsSeen = new Set<string>()
  pages = 0
  /** Whether the relay ever ended a page with EOSE, and how often with an empty CLOSED. */
  private readonly ends = { hasEose: false, emptyCloseds: 0 }
  private readonly fruitfulShapes = new Set<string>()
  private readonly inclusive = { since: false, until: false }
  private readonly orders = { descents: 0, others: 0 }

  constructor(
    private readonly session: Session,
    private readonly lists: Lists,
    private readonly sink: Sink,
    private wantedLimit: number,
    readonly isFrugal = false,
  ) {}

  get limit(): number {
    return Math.min(this.wantedLimit, this.session.options.habits.get('limit') ?? this.wantedLimit)
  }

  /** A relay that has only ever closed requests, with no event and no reason, has shown nothing. */
  get isBelieved(): boolean {
    return this.ends.hasEose || this.fruitfulShapes.size > 0
  }

  /** Whether a filter with the same fields has brought an event in this session. */
  hasJustBrought(query: Query): boolean {
    return this.fruitfulShapes.has(shapeOf(query))
  }

  /** Or, for a broad one in a frugal reading, in the last day: the look-back comes after that, and makes up for it. */
  hasBrought(query: Query): boolean {
    const isRemembered = this.isFrugal && shapeOf(query) === '' && this.session.options.habits.get('broad') === true
    return this.hasJustBrought(query) || isRemembered
  }

  /** Another filter brought what this one did not. */
  distrust(query: Query): void {
    if (shapeOf(query) === '' && !this.fruitfulShapes.has('')) this.session.options.habits.set('broad', undefined)
  }

  /** A few events can be in order by chance. */
  get isNewestFirst(): boolean {
    return this.orders.descents >= 8 && this.orders.others === 0
  }

  /** A bound is asked for a second wider until the relay has shown that it includes the second that is named. */
  boundsFor({ since, until }: Partial<Span>): Partial<Span> {
    return {
      since: !since || this.inclusive.since ? since || undefined : since - 1,
      // `until: 0` is read as no bound at all.
      until: until === undefined ? undefined : Math.max(1, this.inclusive.until ? until : until + 1),
    }
  }

  /** As `page`, but asked again if it showed that the bounds can be exact: the next second may have filled it. */
  async exactPage(query: Query, span: Partial<Span>, asking: Asking = {}): Promise<Page> {
    const bounds = JSON.stringify(this.boundsFor(span))
    const page = await this.page(query, span, asking)
    return bounds === JSON.stringify(this.boundsFor(span)) ? page : this.exactPage(query, span, asking)
  }

  /** One page. A refusal that a smaller `limit` may mend is tried again with one. */
  async page(query: Query, span: Partial<Span>, asking: Asking = {}): Promise<Page> {
    const limit = asking.limit === null ? undefined : (asking.limit ?? this.limit)
    const page = await this.confirmed(query, span, limit, asking)
    const { ending } = page
    if (page.size > 0 || !limit || (ending.type !== 'CLOSED' && ending.type !== 'NOTICE')) return page
    const named = /limit\D*(\d+)/i.exec(ending.reason)?.[1]
    const isAboutSize = /limit|block|restrict|invalid|broad|scrap/i.test(ending.reason)
    const usual = limit > this.limit ? this.limit : MODEST_LIMIT
    const lower = Number(named) > 0 && Number(named) < limit ? Number(named) : usual
    if (!isAboutSize || lower >= limit) return page
    const smaller = await this.page(query, span, { ...asking, limit: lower })
    if (smaller.end !== 'broken' && lower < this.limit) {
      this.wantedLimit = lower
      this.session.options.habits.set('limit', lower)
    }
    return smaller
  }

  /** An empty CLOSED may stand for EOSE or for a page that broke off, so a page that would settle much is read twice. */
  private async confirmed(query: Query, span: Partial<Span>, limit: number | undefined, asking: Asking): Promise<Page> {
    let page = await this.once(query, span, limit, asking)
    for (let tries = 0; page.ending.type === 'CLOSED' && page.end === 'plain'; tries++) {
      if (orderOf(page.times) === 'descending' || page.size === query.ids?.length) break
      const again = await this.once(query, span, limit, asking)
      if (again.size === page.size && this.ends.emptyCloseds > 3) return again
      page = tries < 4 ? again : { ...again, end: 'broken' }
    }
    return page
  }

  private async once(query: Query, span: Partial<Span>, limit: number | undefined, asking: Asking): Promise<Page> {
    await this.sink.room()
    const { since, until } = this.boundsFor(span)
    const isSelected = selector(query)
    let heads: EventHead[] = []
    let first: Buffer | undefined
    let tail: Buffer[] = []
    let [size, tailBytes] = [0, 0]
    const onEvent = (json: Buffer): boolean => {
      const head = peekEvent(json)
      if (!asking.probe) this.sink.take(json, head, asking.isNew)
      if (this.sink.full) this.session.hold(() => this.sink.room())
      if (head && isSelected(head) && !(head.time < (since ?? -Infinity)) && !(head.time > (until ?? Infinity))) {
        heads.push(head)
        first ??= json
        tail.push(json)
        tailBytes += json.length
        while (tail.length > TAIL || (tail.length > 1 && tailBytes > TAIL_BYTES)) tailBytes -= tail.shift()?.length ?? 0
      }
      return ++size < MAX_PAGE
    }
    const ending = await this.session.ask(() => ['REQ', this.session.nextId(), { ...query, since, until, limit }], {
      listen: () => {
        ;[heads, first, tail, size, tailBytes] = [[], undefined, [], 0, 0]
        return onEvent
      },
    })

    // The last time in a page decides where the next begins, so a forged one must not count.
    const forged = query.ids ? 0 : tail.toReversed().findIndex(isGenuine)
    const times = heads.slice(0, heads.length - Math.max(0, forged)).map(({ time }) => time)
    // So does the first, in a page that runs forwards.
    const isDoubtful =
      first !== undefined && !query.ids && (forged < 0 || (orderOf(times) === 'ascending' && !isGenuine(first)))
    const page = {
      times,
      heads,
      size,
      limit,
      tail,
      isDoubtful,
      ending,
      end: this.endOf(ending),
      reason: reasonOf(ending),
    }
    this.note(query, heads)
    if (!query.ids && !isDoubtful) this.learn(page, since, until)
    return page
  }

  private endOf(ending: Ending): PageShape['end'] {
    if (ending.type === 'EOSE') {
      this.ends.hasEose = true
      return ending.hints.includes('more') ? 'more' : ending.hints.includes('finish') ? 'finish' : 'plain'
    }
    if (ending.type !== 'CLOSED' || ending.reason !== '' || this.ends.hasEose) return 'broken'
    this.ends.emptyCloseds++
    return 'plain'
  }

  private note(query: Query, heads: EventHead[]): void {
    const [first] = heads
    if (!first) return
    this.pages++
    this.lists.witness ??= first
    this.fruitfulShapes.add(shapeOf(query))
    if (shapeOf(query) === '') this.session.options.habits.set('broad', true)
    for (const { kind, pubkey } of heads) {
      if (this.authorsSeen.size < MAX_NAMES_SEEN) this.authorsSeen.add(pubkey)
      if (this.kindsSeen.size < 50 && Number.isInteger(kind) && kind >= 0 && kind < 65_536) this.kindsSeen.add(kind)
    }
  }

  private learn({ times, heads, limit }: Page, since?: number, until?: number): void {
    if (times.length > (this.largest.get(limit) ?? 0)) {
      const distinct = new Set(heads.slice(0, times.length).map(({ id }) => id)).size
      this.largest.set(limit, Math.max(distinct, this.largest.get(limit) ?? 0))
    }
    // `since: 0` may be read as no bound, and then shows nothing.
    if (since && times.includes(since)) this.inclusive.since = true
    if (until && times.includes(until)) this.inclusive.until = true
    const order = orderOf(times)
    if (order === 'descending') this.orders.descents += new Set(times).size - 1
    else if (order !== 'level' && limit) this.orders.others++
  }
}
