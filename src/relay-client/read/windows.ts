import { condense, halve, type Span, secondsIn, subtract, unite } from '../../nostr/spans.js'
import type { Gap } from '../../shapes/sync-report.js'
import type { Lists, Query } from '../lists.js'
import { causeOfRefusal } from '../refusal.js'
import { isOversized, refusalIn } from '../requests.js'
import type { Session } from '../session.js'
import { CapGauge } from './cap.js'
import { CrowdedSecond, type KnownValues } from './crowded-second.js'
import { EndCheck } from './end-check.js'
import { COMMON_KINDS, GUARDED_KINDS, isAllGuarded } from './kinds.js'
import { orderOf, planPage, spread } from './page-plan.js'
import type { Page, Pager } from './pager.js'
import type { Sink } from './sink.js'

/** Pages in a row that may show nothing before their span is given up. */
const TRIES = 4
const PROBE = { limit: 1, probe: true }
const MAX_GAPS = 1000
/** Halvings in one reading, in search of events that the relay counts and does not send. */
const MAX_HALVINGS = 200
/** Up to this many of those, halving takes fewer requests than asking for every kind. */
const FEW_HIDDEN = 200
/** From this distance on, the round trip and not the relay sets the pace, and several spans are read at once. */
const FAR_MS = 40
const CROWDED =
  'this second may hold more events than the relay sends in a page, and no filter could show that all were seen'
const UNPAGEABLE = 'the relay has more, but its pages do not follow the filter'
const HIDDEN = 'the relay shows that it has more, and no filter brought it'

/** Asked each time that more is covered, with the oldest second of that. */
export type IsEnough = (oldest: number) => boolean

interface Task {
  query: Query
  part: Span
}

/** What a task leaves. `isRefused` if the relay would not answer it at all. */
interface Step {
  next: Task[]
  missed: Gap[]
  isRefused?: boolean
}

const isBroad = (query: Query): boolean => Object.keys(query).length === 0

/** Reads a relay by time windows, newest first. */
export class Windows {
  readonly gauge: CapGauge
  isBroadUseless = false
  private readonly ends: EndCheck
  private halvings = 0

  constructor(
    private readonly session: Session,
    private readonly pager: Pager,
    private readonly lists: Lists,
    private readonly sink: Sink,
    private readonly query: Query,
    private readonly known?: KnownValues,
  ) {
    this.gauge = new CapGauge(session, pager, lists, query)
    this.ends = new EndCheck(pager, this.gauge, lists)
  }

  /** Covers what it can of the span. The rest is in doubt, or was `left` because it was enough. */
  async read(span: Span, isEnough?: IsEnough): Promise<{ gaps: Gap[]; left: Span[] }> {
    const { pager, query } = this
    const first = this.isBroadUseless ? await this.byKind(query, span) : await this.fitted(query, span)
    const { gaps, left } = await this.walk(first, isEnough)
    if (gaps.length === 0 && !pager.isBelieved) await pager.page(query, {}, { probe: true })
    if (gaps.length === 0 && !pager.isBelieved)
      return { gaps: [{ ...span, reason: 'the relay closes every request with no event and no reason' }], left: [] }
    this.sink.cover(subtract([span], [...gaps, ...left]))
    return { gaps, left }
  }

  /** True only if the relay shows that it has no event in the span. Nothing is stored. */
  async isEmpty(span: Span): Promise<boolean> {
    const areEmpty = async ({ next, missed }: Step): Promise<boolean | undefined> => {
      for (const { query } of missed.length > 0 ? [] : next) {
        const isEmpty = await this.peek(query, span)
        if (!isEmpty) return isEmpty
      }
      return missed.length === 0
    }
    const isEmpty =
      (await areEmpty(await this.fitted(this.query, span))) ??
      (await areEmpty(await this.fitted(this.query, span, true)))
    if (isEmpty === false || !isBroad(this.query) || (await this.takesBroad())) return isEmpty === true
    return (await areEmpty(await this.byKind(this.query, span))) === true
  }

  /** Whether a query has nothing in the span; undefined if the relay does not say. */
  private async peek(query: Query, span: Span): Promise<boolean | undefined> {
    for (let tries = 0; tries < 2; tries++) {
      const page = await this.pager.exactPage(query, span, { ...PROBE, limit: 10 })
      if (page.times.some((time) => time >= span.since && time <= span.until)) return false
      if (page.end !== 'broken' || this.isWithheld(query, page)) return true
    }
    return undefined
  }

  private async fitted(query: Query, part: Span, isRefused = false): Promise<Step> {
    return { next: (await this.lists.fit(query, isRefused)).map((each) => ({ query: each, part })), missed: [] }
  }

  /** The same events under lists of kinds, the private ones apart. Where not all can be named, the span is a gap. */
  private async byKind(query: Query, part: Span): Promise<Step> {
    const { pager, lists } = this
    const first = query.kinds ?? [...new Set([...COMMON_KINDS, ...pager.kindsSeen])]
    const others = query.kinds ? [] : await lists.ofOtherKinds(first)
    const groups = [
      first.filter((kind) => !GUARDED_KINDS.includes(kind)),
      GUARDED_KINDS.filter((kind) => query.kinds?.includes(kind) ?? true),
    ]
    const queries = (await Promise.all(groups.map((kinds) => lists.fit({ ...query, kinds })))).flat()
    return {
      next: [...queries, ...(others ?? []).map((kinds) => ({ ...query, kinds }))].map((each) => ({
        query: each,
        part,
      })),
      missed: others ? [] : [{ ...part, reason: lists.refusal }],
    }
  }

  /**
   * Until a filter with only times has brought an event, its emptiness may be a refusal in disguise.
   * Private events may fill the newest page, so it is also tried on the second of an event that the relay does send.
   */
  async takesBroad(): Promise<boolean> {
    const { pager } = this
    const isInDoubt = (): boolean => !pager.hasBrought({}) && !this.isBroadUseless
    if (isInDoubt()) await pager.page({}, {}, PROBE)
    const witness = isInDoubt() ? await this.lists.seekWitness() : undefined
    if (witness && isInDoubt()) await pager.exactPage({}, { since: witness.time, until: witness.time }, { probe: true })
    this.isBroadUseless = !pager.hasBrought({})
    return !this.isBroadUseless
  }

  /** Private kinds that the relay keeps from our key are not on offer, as when it leaves them out of a broad page. */
  private isWithheld(query: Query, { ending, size }: Page): boolean {
    if (this.query.kinds || !isAllGuarded(query.kinds) || size > 0) return false
    return ['auth', 'payment', 'restricted'].includes(causeOfRefusal(refusalIn(ending)))
  }

  /**
   * Works off tasks, always that with the newest unread second, so that several filters move back in time together. A
   * second is covered as soon as no task is left for it.
   */
  private async walk({ next, missed: gaps }: Step, isEnough?: IsEnough): Promise<{ gaps: Gap[]; left: Span[] }> {
    const { session, pager } = this
    // The last is next.
    let todo = next.toReversed()
    let [refusals, isOver] = [0, false]
    const running = new Map<Task, Promise<void>>()
    const lanes = (): number => (session.distanceMs >= FAR_MS && pager.pages > 1 ? session.width : 1)
    const run = async (task: Task): Promise<void> => {
      const step = await this.step(task, () => lanes() - todo.length - running.size)
      running.delete(task)
      todo = [...todo, ...step.next.toReversed()].sort((a, b) => a.part.until - b.part.until)
      gaps = [...gaps, ...step.missed]
      if (gaps.length > MAX_GAPS) gaps = condense(gaps, MAX_GAPS / 2, (a, b) => a.reason === b.reason)
      refusals = step.isRefused ? refusals + 1 : 0
      // A relay that refuses list after list will refuse the next, and the whole span is a gap already.
      if (refusals >= 3) todo = todo.filter(({ part }) => part !== task.part)
      const open = [...todo, ...running.keys()].map(({ part }) => part)
      const whole = pager.isBelieved ? subtract([task.part], [...open, ...gaps]) : []
      this.sink.cover(whole)
      if (whole[0]) isOver ||= isEnough?.(whole[0].since) ?? false
    }
    try {
      while (running.size > 0 || (todo.length > 0 && !isOver)) {
        for (const task of isOver ? [] : todo.splice(Math.max(0, todo.length + running.size - lanes())))
          running.set(task, run(task))
        await Promise.race(running.values())
      }
    } finally {
      await Promise.allSettled(running.values())
    }
    return { gaps, left: unite(todo.map(({ part }) => part)) }
  }

  private async step(task: Task, idleLanes: () => number): Promise<Step> {
    const { query, part } = task
    for (let tries = 1; ; tries++) {
      const page = await this.pager.page(query, part)
      const step = await this.settle(task, page)
      const [only, second] = step.next
      if (second || only?.query !== query || secondsIn([only.part]) < secondsIn([part])) {
        this.session.noteProgress()
        if (second || only?.query !== query) return step
        return { ...step, next: spread(only.part, page, idleLanes()).map((each) => ({ query, part: each })) }
      }
      if (isOversized(page.ending) && part.since < part.until) return this.halved(task)
      if (tries === 2 && page.size === 0 && refusalIn(page.ending)) {
        const shorter = await this.fitted(query, part, true)
        if (shorter.next.length > 1) return shorter
        const isUnwanted = isBroad(query) ? !(await this.takesBroad()) : !query.kinds && !this.pager.hasBrought(query)
        if (isUnwanted) return this.byKind(query, part)
      }
      // A relay that has never answered anything costs one time-out.
      if (tries >= TRIES || (page.ending.type === 'silence' && !this.session.hasAnswered)) {
        const isRefused = page.end === 'broken'
        return { next: [], missed: [{ ...part, reason: isRefused ? page.reason : UNPAGEABLE }], isRefused }
      }
    }
  }

  private halved({ query, part }: Task): Step {
    return { next: halve(part).map((half) => ({ query, part: half })), missed: [] }
  }

  private async settle(task: Task, page: Page, isSecondLook = false): Promise<Step> {
    const { pager, gauge, lists } = this
    const { query, part } = task
    if (this.isWithheld(query, page)) return { next: [], missed: [] }
    // A relay that ignores part of the filter can fill a page with other events.
    const hasOnlyStrays = page.end === 'plain' && page.heads.length === 0 && page.size > 0
    if (hasOnlyStrays && !(await gauge.isUncut(page))) return { next: [task], missed: [] }
    // Where the order says nothing, only the size of the page can end the halving.
    const order = page.isDoubtful ? 'mixed' : orderOf(page.times)
    const isAside = order === 'level' && page.times.some((time) => time < part.since || time > part.until)
    const seemsLast =
      page.times.length === 0 && !page.isDoubtful
        ? page.end !== 'broken'
        : (order === 'mixed' || isAside) && (await gauge.isUncut(page))
    if (page.end === 'finish') return { next: [], missed: [] }
    if (seemsLast) return this.doubt(task, page, isSecondLook)

    const { rest, crowded } = planPage(part, page, pager.isNewestFirst)
    const isWhole =
      crowded === undefined ||
      (await gauge.isUncut(page)) ||
      (await new CrowdedSecond(pager, gauge, lists, crowded, this.known).read(query))
    return {
      next: rest.map((each) => ({ query, part: each })),
      missed: isWhole ? [] : [{ since: crowded, until: crowded, reason: CROWDED }],
    }
  }

  /** After a page that seems to be the last. Where the signs disagree, it reads on by limit, kind or time. */
  private async doubt(task: Task, page: Page, isSecondLook: boolean): Promise<Step> {
    const { query, part } = task
    if (isBroad(query) && !(await this.takesBroad())) return this.byKind(query, part)
    const found = await this.ends.check(query, part, page)
    if (found.isEnd && page.end !== 'more') return { next: [], missed: [] }
    const { page: better, hidden = Number.POSITIVE_INFINITY } = found.isEnd ? {} : found
    if (better) return isSecondLook ? { next: [task], missed: [] } : this.settle(task, better, true)

    const mayHalve = part.since < part.until && this.halvings < MAX_HALVINGS && Number.isFinite(hidden)
    const isMixed = query.kinds?.some((kind) => GUARDED_KINDS.includes(kind)) && !isAllGuarded(query.kinds)
    if (isMixed || (!query.kinds && !(mayHalve && hidden <= FEW_HIDDEN && this.pager.hasBrought(query)))) {
      const step = await this.byKind(query, part)
      if (step.missed.length === 0 || !mayHalve) return step
    }
    if (!mayHalve) return { next: [], missed: isAllGuarded(query.kinds) ? [] : [{ ...part, reason: HIDDEN }] }
    this.halvings++
    return this.halved(task)
  }
}
