import type { Selection } from '../../nostr/selection.js'
import { halve, type Span, secondsIn, subtract } from '../../nostr/spans.js'
import type { Gap } from '../../nostr/sync-report.js'
import { CapGauge } from './cap.js'
import { CrowdedSecond } from './crowded-second.js'
import type { Harvest } from './harvest.js'
import { allKindsBut, COMMON_KINDS } from './kinds.js'
import { addGaps } from './ledger.js'
import { orderOf, planPage } from './page-plan.js'
import type { Page, Pager, Query } from './pager.js'
import { isOversized, type Session } from './session.js'

/** Pages in a row that may show nothing before their span is given up. */
const TRIES = 4
const MAX_KNOWN_AUTHORS = 2000
const CROWDED =
  'this second may hold more events than the relay sends in a page, and no filter could show that all were seen'
const UNPAGEABLE = 'the relay has more, but its pages do not follow the filter'

/** Reads a relay by time windows, newest first. */
export class Windows {
  private readonly gauge: CapGauge
  private readonly authors = new Set<string>()
  /** Whether a filter with neither kinds nor authors has ever brought an event. */
  private takesBroad = false
  private eventsSeen = 0

  constructor(
    private readonly session: Session,
    private readonly pager: Pager,
    private readonly harvest: Harvest,
    private readonly selection: Selection,
  ) {
    this.gauge = new CapGauge(session, pager, selection)
  }

  async read(span: Span): Promise<void> {
    const { harvest, selection, pager } = this
    const isBroad = !selection.kinds && !selection.authors
    // Until an event has come, emptiness may be a refusal in disguise.
    const { gaps, last } = await this.walk(selection, span, (whole) => this.eventsSeen > 0 && harvest.cover(whole))
    const isSilent = last.ending.type === 'silence' || last.ending.type === 'lost'
    let missed = gaps
    if (isBroad && !this.takesBroad && !isSilent) {
      if (gaps.length === 0) this.note({}, await pager.page({}, {}, { probe: true }))
      if (!this.takesBroad) missed = await this.readByKind(span, gaps)
    } else if (gaps.length === 0 && this.eventsSeen === 0 && !pager.ends.hasEose) {
      this.note(selection, await pager.page(selection, {}, { probe: true }))
    }
    if (missed.length === 0 && this.eventsSeen === 0 && !pager.ends.hasEose) {
      missed = [{ ...span, reason: 'the relay closes every request with no event and no reason' }]
    }
    harvest.miss(missed)
    harvest.cover([span])
  }

  /** For a relay that refuses a broad filter or answers it with nothing. `broadGaps` is what that filter left. */
  private async readByKind(span: Span, broadGaps: Gap[]): Promise<Gap[]> {
    let gaps: Gap[] = []
    for (const kinds of [COMMON_KINDS, ...allKindsBut(COMMON_KINDS)]) {
      const walked = await this.walk({ kinds }, span)
      gaps = addGaps(gaps, walked.gaps)
      if (secondsIn(walked.gaps) < secondsIn([span]) || walked.last.end !== 'broken') continue
      // A relay that has nothing for a broad filter or for the common kinds, and dislikes long lists, is just empty.
      return kinds !== COMMON_KINDS && this.eventsSeen === 0 ? broadGaps : gaps
    }
    return gaps
  }

  /** Pages through a span. `onWhole` hears of each part as soon as all its events have been taken. */
  private async walk(
    query: Query,
    span: Span,
    onWhole?: (whole: Span[]) => unknown,
  ): Promise<{ gaps: Gap[]; last: Page }> {
    let gaps: Gap[] = []
    const todo: Span[] = []
    for (let current = span, tries = 1; ; ) {
      const page = await this.pager.page(query, current)
      this.note(query, page)
      const { rest, missed } = await this.settle(query, current, page)
      const isStuck = rest.length === 1 && secondsIn(rest) === secondsIn([current])
      if (isStuck && isOversized(page.ending) && current.since < current.until) todo.push(...halve(current))
      else if (isStuck && tries++ < TRIES) continue
      else if (isStuck) gaps = addGaps(gaps, [{ ...current, reason: page.end === 'broken' ? page.reason : UNPAGEABLE }])
      else {
        this.session.noteProgress()
        gaps = addGaps(gaps, missed)
        todo.push(...rest)
        onWhole?.(subtract([current], [...rest, ...missed]))
      }
      const next = todo.pop()
      if (!next) return { gaps, last: page }
      ;[current, tries] = [next, 1]
    }
  }

  private async settle(query: Query, span: Span, page: Page): Promise<{ rest: Span[]; missed: Gap[] }> {
    const { pager, gauge } = this
    // A relay that ignores part of the filter can fill a page with other events.
    const hasOnlyStrays = page.end === 'plain' && page.heads.length === 0 && page.size > 0
    if (hasOnlyStrays && !(await gauge.isUncut(page))) return { rest: [span], missed: [] }
    // Where the order says nothing, only the size of the page can end the halving.
    const order = orderOf(page.times)
    const isAside = order === 'level' && page.times.some((time) => time < span.since || time > span.until)
    if ((order === 'mixed' || isAside) && (await gauge.isUncut(page))) return { rest: [], missed: [] }

    const { rest, crowded } = planPage(span, page, pager.isNewestFirst)
    const isWhole =
      crowded === undefined ||
      (await gauge.isUncut(page)) ||
      (await new CrowdedSecond(pager, gauge, crowded, this.authors).read(query))
    return { rest, missed: isWhole ? [] : [{ since: crowded, until: crowded, reason: CROWDED }] }
  }

  private note(query: Query, { heads }: Page): void {
    this.eventsSeen += heads.length
    if (heads.length > 0 && !query.kinds && !query.authors) this.takesBroad = true
    for (const { pubkey } of heads) {
      if (this.authors.size >= MAX_KNOWN_AUTHORS) break
      this.authors.add(pubkey)
    }
  }
}
