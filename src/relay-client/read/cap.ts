import type { Span } from '../../nostr/spans.js'
import { DAY, now } from '../../runtime/clock.js'
import type { Lists, Query } from '../lists.js'
import { readRefusal } from '../refusal.js'
import { refusalIn } from '../requests.js'
import type { Session } from '../session.js'
import { COMMON_KINDS } from './kinds.js'
import type { Page, Pager } from './pager.js'

/** No relay is taken to cap its pages below this, unless it is seen to. */
export const SMALLEST_CAP = 20
/** And none at all below this. */
const LEAST_CAP = 3
/** A page that lacks only a few events may be a full one, from which expired or private ones were dropped. */
const NEARLY_FULL = 0.95
const COUNT_PATIENCE_MS = 2000

/** Finds out whether a page was cut short by the relay's cap, which relays do not tell. */
export class CapGauge {
  private readonly probed = new Set<string>()
  private isCountless = false
  private countsByTime?: boolean
  private holdsMore = false

  /** `base` is the filter of the whole sync. */
  constructor(
    private readonly session: Session,
    private readonly pager: Pager,
    private readonly lists: Lists,
    private readonly base: Query,
  ) {}

  /** True only if the relay has given a clearly larger page for the same limit; it is asked for one if need be. */
  async isUncut(page: Page): Promise<boolean> {
    if (page.end !== 'plain') return page.end === 'finish'
    const isSmaller = (): boolean => page.size < (this.pager.largest.get(page.limit) ?? 0) * NEARLY_FULL
    // A relay with a few new events is not asked for a whole page, only to show that they were all.
    if (!isSmaller() && page.size > 0 && page.size < Math.min(SMALLEST_CAP, page.limit ?? 0)) {
      if (page.size < LEAST_CAP) return true
      const { heads } = await this.pager.page(this.base, {}, { limit: 2 * page.size, probe: true })
      if (new Set(heads.map(({ id }) => id)).size === 2 * page.size) return true
    }
    const kinds = [...new Set([...COMMON_KINDS, ...page.heads.map(({ kind }) => kind)])].filter(Number.isInteger)
    for (const query of [this.base, {}, { kinds: kinds.slice(0, this.lists.knownLength('kinds')) }]) {
      const name = JSON.stringify([query, page.limit])
      if (isSmaller() || page.size >= (page.limit ?? 0) || this.probed.size > 50) break
      if (this.probed.has(name)) continue
      const probe = await this.pager.page(query, {}, { limit: page.limit, probe: true })
      if (probe.end !== 'broken') this.probed.add(name)
    }
    return isSmaller()
  }

  /** True if a page of one second is tiny, and the relay has nothing before or after it that a cap could have kept out. */
  async isAllThereIs(query: Query, second: number, page: Page): Promise<boolean> {
    if (page.end !== 'plain' || page.size >= Math.min(SMALLEST_CAP, page.limit ?? 0)) return false
    for (const span of [{ since: second + 1 }, ...(second > 0 ? [{ until: second - 1 }] : [])]) {
      for (const wider of [query, {}]) {
        if (this.holdsMore) return false
        const { end, times } = await this.pager.exactPage(wider, span, { probe: true })
        if (end === 'broken' && wider === query) return false
        this.holdsMore = times.some((time) => time !== second)
      }
    }
    return !this.holdsMore
  }

  /** Whether NIP-45 says that the relay has no more than the `seen` events that match. */
  async isCounted(query: Query, span: Span, seen: number, pageSize: number): Promise<boolean> {
    // A relay with exclusive bounds counts nothing for the exact ones, and one with inclusive bounds too much for the wider.
    const exact = span.until > 0 ? await this.count({ ...query, ...span }) : 0
    const count = exact === 0 ? await this.count({ ...query, ...this.pager.boundsFor(span) }) : exact
    if (count === undefined || count !== seen) return false
    // A relay may count no further than it pages, and caps are round numbers.
    return count !== pageSize || count % 25 !== 0 || ((await this.count(query)) ?? 0) > count
  }

  /** By NIP-45. Undefined where the relay gives none, or one that cannot be believed. */
  async count(filter: object): Promise<number | undefined> {
    const { habits } = this.session.options
    const count = await this.ask(filter)
    if (count) habits.set('count', true)
    if (count !== 0 || habits.get('count')) return count
    // A relay may answer every COUNT with 0.
    const { witness } = this.lists
    const known = witness && (await this.ask({ kinds: [witness.kind], authors: [witness.pubkey] }))
    if (known !== undefined) habits.set('count', known > 0)
    return known ? 0 : undefined
  }

  /** False for a relay that counts events even in a second which is yet to come. */
  async isCountingByTime(): Promise<boolean> {
    const ahead = now() + 1000 * DAY
    this.countsByTime ??= !(await this.ask({ since: ahead, until: ahead }))
    if (!this.countsByTime) this.isCountless = true
    return this.countsByTime
  }

  private async ask(filter: object): Promise<number | undefined> {
    const { session } = this
    const { habits } = session.options
    if (this.isCountless || habits.get('count') === false) return undefined
    const patienceMs = COUNT_PATIENCE_MS + 3 * session.openMs
    const ending = await session.ask(() => ['COUNT', session.nextId(), filter], { patienceMs })
    if (ending.type === 'COUNT') return ending.count
    this.isCountless =
      ending.type !== 'lost' && !readRefusal(refusalIn(ending) ?? '').wantsLogin && !habits.get('count')
    if (this.isCountless) habits.set('count', false)
    return undefined
  }
}
