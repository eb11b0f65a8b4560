import { type Span, secondsIn } from '../../nostr/spans.js'
import { chunks } from '../../runtime/chunks.js'
import { DAY } from '../../runtime/clock.js'
import type { Lists, Query } from '../lists.js'
import { refusalIn } from '../requests.js'
import { type CapGauge, SMALLEST_CAP } from './cap.js'
import { COMMON_KINDS, GUARDED_KINDS, isAllGuarded, KNOWN_KINDS } from './kinds.js'
import type { Page, Pager } from './pager.js'

/** nostream's largest. */
const WIDE_LIMIT = 5000

/** `hidden` is a count of events that no question brought; `page` is a better answer to the same question. */
export type Finding = { isEnd: true } | { isEnd: false; page?: Page; hidden?: number }

/**
 * Looks for a second sign that a page was the last. One is no proof: relays drop deleted and private events from a page
 * after they have cut it, ignore filters that they dislike, and send a bare EOSE when a query fails.
 */
export class EndCheck {
  private kindsAtOnce = 10
  private wideLimit? = WIDE_LIMIT
  private isHiding = false
  /** The relay counts events of public kinds that it does not send. */
  private withholds = false

  constructor(
    private readonly pager: Pager,
    private readonly gauge: CapGauge,
    private readonly lists: Lists,
  ) {}

  async check(query: Query, span: Span, page: Page): Promise<Finding> {
    const { pager, gauge } = this
    const known = new Set(page.heads.map(({ id }) => id))
    const hasNews = ({ heads }: Page): boolean =>
      heads.some(({ id, time }) => time >= span.since && time <= span.until && !known.has(id))
    const count = await gauge.count({ ...query, ...pager.boundsFor(span) })
    // A relay that ignores a filter ignores it in a COUNT too.
    if (count !== undefined && count <= page.size && pager.hasJustBrought(query)) return { isEnd: true }

    const [wider, narrower] = await Promise.all([this.wide(query, span), this.ofFewKinds(query, span)])
    if (wider.end === 'broken' || hasNews(wider)) return { isEnd: false, page: wider }
    if (narrower && hasNews(narrower)) {
      pager.distrust(query)
      return { isEnd: false, hidden: count }
    }
    if (count === undefined && (await this.hasMoreBehindPrivate(query, span, hasNews))) return { isEnd: false }
    const isFew =
      count === undefined ? !this.isHiding : count < Math.max(SMALLEST_CAP, pager.largest.get(page.limit) ?? 0)
    if (isAllGuarded(query.kinds) || (isFew && (await this.areWithheld(query, span, page, count))))
      return { isEnd: true }
    if (!(await gauge.isCountingByTime())) return { isEnd: true }
    this.isHiding = true
    return { isEnd: false, hidden: count }
  }

  /**
   * With no COUNT, nothing shows a run of private events that fills the largest page and is then dropped from it, and the
   * few kinds that were asked for miss a rare one behind it. Unless a page reaches past the span, all kinds are asked for.
   */
  private async hasMoreBehindPrivate(query: Query, span: Span, hasNews: (page: Page) => boolean): Promise<boolean> {
    const { pager, lists } = this
    if (query.kinds || query.ids || GUARDED_KINDS.some((kind) => pager.kindsSeen.has(kind))) return false
    const isSmall = pager.isFrugal && secondsIn([span]) < DAY
    for (const limit of span.since > 0 && !isSmall ? [1, SMALLEST_CAP, pager.limit] : []) {
      const page = await pager.page(query, { until: span.until }, { limit, probe: true })
      if (hasNews(page)) return true
      if (page.times.some((time) => time < span.since)) return false
    }
    // Every kind takes 380 KB to name, which is too much for each person's events, and for each cycle.
    const isWorthAll = Object.keys(query).length === 0 && !isSmall
    const all = isWorthAll ? await lists.ofOtherKinds([]) : undefined
    for (const kinds of all ?? chunks(KNOWN_KINDS, isSmall ? KNOWN_KINDS.length : lists.knownLength('kinds'))) {
      const page = await pager.page({ ...query, kinds }, span, { limit: SMALLEST_CAP, probe: true })
      if (hasNews(page)) return true
      if (page.end === 'broken') break
    }
    // Where the relay's lists are too short for every kind, an earlier page may at least begin behind the run.
    for (let back = 16; isWorthAll && !all && span.until - back >= span.since; back = Math.ceil(1.25 * back)) {
      if (hasNews(await pager.page(query, { ...span, until: span.until - back }, { probe: true }))) return true
    }
    return false
  }

  /**
   * Whether a few events that are counted and not sent are kept from us. They may instead lie behind deleted ones, which
   * fill a page and are not counted: that is ruled out only for private kinds, or once halving has led to a single second.
   */
  private async areWithheld(query: Query, span: Span, page: Page, count = 0): Promise<boolean> {
    if (count <= page.size || this.withholds) return true
    const kinds = this.publicKinds(query)
    const isAllPublic = kinds.length === query.kinds?.length
    const open = isAllPublic ? count : await this.gauge.count({ ...query, kinds, ...this.pager.boundsFor(span) })
    if ((open ?? 0) <= page.size) return true
    this.withholds = span.since === span.until
    return this.withholds
  }

  /** Those of the query, or else a few likely ones. */
  private publicKinds({ kinds }: Query): number[] {
    const likely = new Set([...[...this.pager.kindsSeen].slice(0, 5), ...COMMON_KINDS])
    const open = (kinds ?? [...likely]).filter((kind) => !GUARDED_KINDS.includes(kind))
    return kinds ? open : open.slice(0, Math.min(this.kindsAtOnce, this.lists.knownLength('kinds')))
  }

  /** A larger page reaches past a run of dropped events. */
  private async wide(query: Query, span: Span): Promise<Page> {
    const limit = Math.max(this.wideLimit ?? 0, this.pager.limit)
    const page = await this.pager.page(query, span, { limit })
    if (limit === this.pager.limit || (page.limit === limit && (page.end !== 'broken' || page.size > 0))) return page
    this.wideLimit = undefined
    return page.end === 'broken' ? this.pager.page(query, span) : page
  }

  /** Naming kinds leaves the private ones out, and satisfies a relay that wants more in a filter. */
  private async ofFewKinds(query: Query, span: Span): Promise<Page | undefined> {
    const kinds = this.publicKinds(query)
    if (kinds.length === 0 || kinds.length === query.kinds?.length) return undefined
    const page = await this.pager.page({ ...query, kinds }, span)
    if (!refusalIn(page.ending) || query.kinds || kinds.length <= 3) return page
    this.kindsAtOnce = 3
    return this.ofFewKinds(query, span)
  }
}
