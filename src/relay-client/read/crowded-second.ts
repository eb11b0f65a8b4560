import { shapeEvent } from '../../nostr/event.js'
import type { EventHead } from '../../nostr/event-head.js'
import type { CapGauge } from './cap.js'
import { allKindsBut, chunks } from './kinds.js'
import { orderOf } from './page-plan.js'
import type { Page, Pager, Query } from './pager.js'

const MAX_REQUESTS = 300
const MAX_SEEN = 200_000
const LARGER_LIMITS = [5000, 50_000]
const TRIES = 3
const GROUPS = 4
const AUTHORS_IN_A_FILTER = 250
const MAX_TAG_QUERIES = 16

/** The values that a page showed in a few groups, and then all the others. Each part is smaller than `all`. */
function partition<T>(shown: T[], others: (shown: T[]) => T[][]): T[][] {
  const distinct = [...new Set(shown)]
  return [...chunks(distinct, Math.max(1, Math.ceil(distinct.length / GROUPS))), ...others(distinct)]
}

const restOf =
  <T>(all: T[]) =>
  (shown: T[]): T[][] => {
    const skipped = new Set(shown)
    const rest = all.filter((value) => !skipped.has(value))
    return rest.length > 0 ? [rest] : []
  }

function tagQueries(tail: Buffer[]): Query[] {
  const tags = tail.flatMap((json) => {
    try {
      const event = shapeEvent(JSON.parse(json.toString()))
      return typeof event === 'string' ? [] : event.tags
    } catch {
      return []
    }
  })
  const usable = tags.filter(([name = '', value = '']) => /^[a-z]$/i.test(name) && value && value.length <= 256)
  const distinct = new Map(usable.map(([name, value = '']) => [`${name}${value}`, { [`#${name}`]: [value] }]))
  return [...distinct.values()].slice(0, MAX_TAG_QUERIES)
}

/** Gets all events of one second that a page cannot hold, as far as filters can tell them apart. */
export class CrowdedSecond {
  private readonly seen = new Map<string, EventHead>()
  private requests = 0

  /** `knownAuthors` wrote on this relay at other times. */
  constructor(
    private readonly pager: Pager,
    private readonly gauge: CapGauge,
    private readonly second: number,
    private readonly knownAuthors: Set<string>,
  ) {}

  /** Resolves to whether it could be shown that none is missing. */
  async read(query: Query): Promise<boolean> {
    const { page, isWhole } = await this.readWidest(query)
    if (isWhole || page.end === 'broken') return isWhole
    const span = { since: this.second, until: this.second }
    const isCounted = (): Promise<boolean> => this.gauge.isCounted(query, span, this.seen.size, page.heads.length)
    if (page.end === 'plain' && (await isCounted())) return true
    if (this.seen.size === page.heads.length && (await this.gauge.isAllThereIs(query, this.second, page))) return true
    return (await this.narrow(query, page)) || (this.seen.size > page.heads.length && isCounted())
  }

  /** Where our own limit is what cut the page, a larger one may do. */
  private async readWidest(query: Query): Promise<{ page: Page; isWhole: boolean }> {
    let page = await this.ask(query)
    for (const limit of LARGER_LIMITS) {
      if (page.size < (page.limit ?? 0) || limit <= (page.limit ?? 0) || (await this.isWhole(page))) break
      const larger = await this.ask(query, limit, 1)
      if (larger.end === 'broken' || (larger.size <= page.size && larger.end !== 'finish')) break
      page = larger
    }
    return { page, isWhole: await this.isWhole(page) }
  }

  private async isWhole(page: Page): Promise<boolean> {
    const hasPassed = orderOf(page.times) === 'descending' && (page.times.at(-1) ?? this.second) < this.second
    if (page.end === 'broken') return false
    return (hasPassed && !page.isDoubtful) || (page.end === 'plain' && page.size === 0) || this.gauge.isUncut(page)
  }

  /** Parts that together are all of `query` can prove it whole. The other ways only find more. */
  private async narrow(query: Query, page: Page): Promise<boolean> {
    const heads = page.heads.filter(({ time }) => time === this.second)
    if (heads.length === 0) return false
    const { kinds, authors, ids } = query
    if (kinds?.length !== 1 && !ids) {
      const shown = heads.map(({ kind }) => kind).filter(Number.isInteger)
      return this.readAll(
        partition(shown, kinds ? restOf(kinds) : allKindsBut).map((part) => ({ ...query, kinds: part })),
      )
    }
    const shown = heads.map(({ pubkey }) => pubkey)
    if (authors && authors.length > 1 && !ids) {
      return this.readAll(partition(shown, restOf(authors)).map((part) => ({ ...query, authors: part })))
    }
    // Older relays match ids by prefix.
    const prefix = ids?.[0] ?? ''
    const sample = heads[0]?.id.slice(0, prefix.length + 1) ?? ''
    const trial = await this.ask({ ...query, ids: [sample] }, undefined, 1)
    if (prefix.length < 4 && trial.size > 0 && trial.heads.every(({ id }) => id.startsWith(sample))) {
      return this.readAll([...'0123456789abcdef'].map((digit) => ({ ...query, ids: [prefix + digit] })))
    }

    // With no limit, some relays start at the other end.
    await this.ask(query, null, 1)
    for (const tag of tagQueries(page.tail)) await this.ask({ ...query, ...tag }, undefined, 1)
    if (!authors) {
      const here = [...this.seen.values()].map(({ pubkey }) => pubkey)
      const candidates = chunks([...new Set([...here, ...this.knownAuthors])], AUTHORS_IN_A_FILTER)
      await this.readAll(candidates.map((part) => ({ ...query, authors: part })))
    }
    return false
  }

  private async readAll(parts: Query[]): Promise<boolean> {
    let isAllWhole = true
    for (const part of parts) {
      if (this.requests >= MAX_REQUESTS || this.seen.size >= MAX_SEEN) return false
      const { page, isWhole } = await this.readWidest(part)
      // A relay that refuses one such filter will refuse the next.
      if (page.end === 'broken') return false
      if (!isWhole && !(await this.narrow(part, page))) isAllWhole = false
    }
    return isAllWhole
  }

  private async ask(query: Query, limit?: number | null, tries = TRIES): Promise<Page> {
    const span = { since: this.second, until: this.second }
    this.requests++
    const page = await this.pager.exactPage(query, span, { limit })
    for (const head of page.heads) if (head.time === this.second) this.seen.set(head.id, head)
    return page.end === 'broken' && tries > 1 ? this.ask(query, limit, tries - 1) : page
  }
}
