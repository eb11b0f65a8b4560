import type { Span } from '../../nostr/spans.js'
import type { Session } from '../session.js'
import { COMMON_KINDS } from './kinds.js'
import type { Page, Pager, Query } from './pager.js'

/** No relay is taken to cap its pages below this, unless it is seen to. */
export const SMALLEST_CAP = 20
/** A page that lacks only a few events may be a full one, from which expired or private ones were dropped. */
const NEARLY_FULL = 0.95
const COUNT_PATIENCE_MS = 2000

/** Finds out whether a page was cut short by the relay's cap, which relays do not tell. */
export class CapGauge {
  private readonly probed = new Set<string>()
  private isCountless = false
  private holdsMore = false

  /** `base` is the filter of the whole sync. */
  constructor(
    private readonly session: Session,
    private readonly pager: Pager,
    private readonly base: Query,
  ) {}

  /** True only if the relay has given a clearly larger page for the same limit; it is asked for one if need be. */
  async isUncut(page: Page): Promise<boolean> {
    if (page.end !== 'plain') return page.end === 'finish'
    const isSmaller = (): boolean => page.size < (this.pager.largest.get(page.limit) ?? 0) * NEARLY_FULL
    const kinds = [...new Set([...COMMON_KINDS, ...page.heads.map(({ kind }) => kind)])].filter(Number.isInteger)
    for (const query of [this.base, {}, { kinds }]) {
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

  private async count(filter: object): Promise<number | undefined> {
    if (this.isCountless) return undefined
    const { session } = this
    const patienceMs = COUNT_PATIENCE_MS + 3 * session.openMs
    const ending = await session.ask(() => ['COUNT', session.nextId(), filter], { patienceMs })
    this.isCountless = ending.type !== 'COUNT'
    return ending.type === 'COUNT' ? ending.count : undefined
  }
}
