import { refusalPrefix } from '../../nostr/relay-message.js'
import type { Selection } from '../../nostr/selection.js'
import { halve, type Span, secondsIn, subtract } from '../../nostr/spans.js'
import type { ArchiveSink } from '../../services/synchronizer/archive-sink.js'
import { addGaps } from '../../services/synchronizer/ledger.js'
import type { Gap } from '../../shapes/sync-report.js'
import { isOversized, type Session } from '../session.js'
import { CapGauge } from './cap.js'
import { CrowdedSecond } from './crowded-second.js'
import { allKindsBut, COMMON_KINDS, highestKinds, LIST_LENGTHS, PRIVATE_KINDS } from './kinds.js'
import { orderOf, planPage } from './page-plan.js'
import type { Page, Pager, Query } from './pager.js'

/** Pages in a row that may show nothing before their span is given up. */
const TRIES = 4
const PROBE = { limit: 10, probe: true }
const MAX_KNOWN_AUTHORS = 2000
const CROWDED =
  'this second may hold more events than the relay sends in a page, and no filter could show that all were seen'
const UNPAGEABLE = 'the relay has more, but its pages do not follow the filter'

/** Filters that together stand for a broad one; or, with a `refusal`, those of them that the relay may take. */
interface ByKind {
  queries: Query[]
  refusal?: string
}

/** Reads a relay by time windows, newest first. */
export class Windows {
  private readonly gauge: CapGauge
  private readonly authors = new Set<string>()
  /** Whether a filter with neither kinds nor authors has ever brought an event. */
  private takesBroad = false
  private eventsSeen = 0
  private byKind?: ByKind
  private readonly isBroad: boolean

  constructor(
    private readonly session: Session,
    private readonly pager: Pager,
    private readonly sink: ArchiveSink,
    private readonly selection: Selection,
  ) {
    this.gauge = new CapGauge(session, pager, selection)
    this.isBroad = !selection.kinds && !selection.authors
  }

  async read(span: Span): Promise<void> {
    const { sink, selection, pager, isBroad } = this
    // Until such a filter has brought an event, emptiness may be a refusal in disguise.
    const isBelieved = (): boolean => (isBroad ? this.takesBroad : this.eventsSeen > 0)
    const { gaps, last } = await this.walk([selection], span, (whole) => isBelieved() && sink.cover(whole))
    const isSilent = last.ending.type === 'silence' || last.ending.type === 'lost'
    let missed = gaps
    if (isBroad && !this.takesBroad && !isSilent) {
      if (gaps.length === 0) this.note({}, await pager.page({}, {}, PROBE))
      if (!this.takesBroad) missed = await this.readByKind(span)
    } else if (gaps.length === 0 && this.eventsSeen === 0 && !pager.ends.hasEose) {
      this.note(selection, await pager.page(selection, {}, { probe: true }))
    }
    if (missed.length === 0 && this.eventsSeen === 0 && !pager.ends.hasEose) {
      missed = [{ ...span, reason: 'the relay closes every request with no event and no reason' }]
    }
    sink.miss(missed)
    sink.cover([span])
  }

  /** True only if the relay shows that it has no event in the span. Nothing is stored. */
  async isEmpty(span: Span): Promise<boolean> {
    const shown = await this.peek(this.selection, span)
    if (shown === 'some' || !this.isBroad) return shown === 'none'
    if (shown === 'none' && !this.takesBroad) this.note({}, await this.pager.page({}, {}, PROBE))
    if (this.takesBroad) return shown === 'none'
    const { queries, refusal } = await this.splitByKind()
    if (refusal !== undefined) return false
    for (const query of queries) if ((await this.peek(query, span)) !== 'none') return false
    return true
  }

  private async peek(query: Query, span: Span): Promise<'some' | 'none' | 'unknown'> {
    for (let tries = 0; tries < TRIES; tries++) {
      const page = await this.pager.exactPage(query, span, PROBE)
      this.note(query, page)
      if (page.times.some((time) => time >= span.since && time <= span.until)) return 'some'
      if (page.end !== 'broken' || this.isWithheld(query, page)) return 'none'
    }
    return 'unknown'
  }

  /** For a relay that refuses a broad filter or answers it with nothing. */
  private async readByKind(span: Span): Promise<Gap[]> {
    const { queries, refusal } = await this.splitByKind()
    const onWhole = (whole: Span[]): unknown => refusal === undefined && this.eventsSeen > 0 && this.sink.cover(whole)
    const { gaps } = await this.walk(queries, span, onWhole)
    return refusal === undefined ? gaps : [{ ...span, reason: refusal }]
  }

  /** Finds, once, the longest list of kinds that the relay takes. */
  private async splitByKind(): Promise<ByKind> {
    if (this.byKind) return this.byKind
    let [lists, refusal]: [number[][], string?] = [[]]
    // Each is tried twice, so that one fault does not cost many more lists.
    for (const length of LIST_LENGTHS.flatMap((each) => [each, each])) {
      const { end, reason } = await this.pager.page({ kinds: highestKinds(length) }, {}, PROBE)
      refusal = end === 'broken' ? reason : undefined
      if (refusal !== undefined) continue
      lists = allKindsBut(COMMON_KINDS, length)
      break
    }
    this.byKind = { queries: [COMMON_KINDS, ...lists].map((kinds) => ({ kinds })), refusal }
    return this.byKind
  }

  /** Private kinds that the relay keeps from our key are not on offer, as when it leaves them out of a broad page. */
  private isWithheld(query: Query, { ending, size }: Page): boolean {
    const isPrivate = this.isBroad && query.kinds?.every((kind) => PRIVATE_KINDS.includes(kind))
    if (!isPrivate || size > 0 || ending.type !== 'CLOSED') return false
    return ['auth-required', 'restricted'].includes(refusalPrefix(ending.reason) ?? '')
  }

  /**
   * Pages through a span under each of `queries`, always where the newest unread second is, so that they move back in
   * time together. `onWhole` hears of each part as soon as its events have been taken under all of them.
   */
  private async walk(
    [first = {}, ...others]: Query[],
    span: Span,
    onWhole: (whole: Span[]) => unknown,
  ): Promise<{ gaps: Gap[]; last: Page }> {
    let gaps: Gap[] = []
    // The last is next.
    let todo = others.map((query) => ({ query, part: span })).reverse()
    for (let query = first, current = span, tries = 1; ; ) {
      const page = await this.pager.page(query, current)
      this.note(query, page)
      const { rest, missed } = this.isWithheld(query, page)
        ? { rest: [], missed: [] }
        : await this.settle(query, current, page)
      const isStuck = rest.length === 1 && secondsIn(rest) === secondsIn([current])
      const later = (parts: Span[]): void => {
        todo = [...todo, ...parts.map((part) => ({ query, part }))].sort((a, b) => a.part.until - b.part.until)
      }
      if (isStuck && isOversized(page.ending) && current.since < current.until) later(halve(current))
      else if (isStuck && tries++ < TRIES) continue
      else if (isStuck) {
        gaps = addGaps(gaps, [{ ...current, reason: page.end === 'broken' ? page.reason : UNPAGEABLE }])
        // A relay that refuses one list outright will refuse the next, and the whole span is a gap already.
        if (current === span && page.end === 'broken') todo = todo.filter(({ part }) => part !== span)
      } else {
        this.session.noteProgress()
        gaps = addGaps(gaps, missed)
        later(rest)
        onWhole(subtract([current], [...todo.map(({ part }) => part), ...gaps]))
      }
      const next = todo.pop()
      if (!next) return { gaps, last: page }
      ;[query, current, tries] = [next.query, next.part, 1]
    }
  }

  private async settle(query: Query, span: Span, page: Page): Promise<{ rest: Span[]; missed: Gap[] }> {
    const { pager, gauge } = this
    // A relay that ignores part of the filter can fill a page with other events.
    const hasOnlyStrays = page.end === 'plain' && page.heads.length === 0 && page.size > 0
    if (hasOnlyStrays && !(await gauge.isUncut(page))) return { rest: [span], missed: [] }
    // Where the order says nothing, only the size of the page can end the halving.
    const order = page.isDoubtful ? 'mixed' : orderOf(page.times)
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
