import { parseEvent } from '../../nostr/event.js'
import type { EventHead } from '../../nostr/event-head.js'
import { chunks } from '../../runtime/chunks.js'
import type { Lists, Query } from '../lists.js'
import type { CapGauge } from './cap.js'
import { GUARDED_KINDS } from './kinds.js'
import { orderOf } from './page-plan.js'
import type { Page, Pager } from './pager.js'

const MAX_REQUESTS = 300
const MAX_SEEN = 200_000
const LARGER_LIMITS = [5000, 50_000]
const TRIES = 3
const GROUPS = 4
const VALUES_IN_A_FILTER = 250
const MAX_TAG_QUERIES = 16

/** Authors and tag values known from elsewhere, by which a crowded second can be split. */
export type KnownValues = () => Promise<Omit<Query, 'ids' | 'kinds'>>

/** The values that a page showed in a few groups, and then the rest of `all`. Each part is smaller than `all`. */
function partition<T>(shown: T[], all: T[]): T[][] {
  const distinct = new Set(shown)
  const rest = all.filter((value) => !distinct.has(value))
  return [...chunks([...distinct], Math.max(1, Math.ceil(distinct.size / GROUPS))), ...(rest.length > 0 ? [rest] : [])]
}

const tagLists = (query: Query): [string, string[]][] => Object.entries(query).filter(([field]) => field[0] === '#')

function tagQueries(tail: Buffer[]): Query[] {
  const tags = tail.map(parseEvent).flatMap((event) => (typeof event === 'string' ? [] : event.tags))
  const usable = tags.filter(([name = '', value = '']) => /^[a-z]$/i.test(name) && value && value.length <= 256)
  const distinct = new Map(usable.map(([name, value = '']) => [`${name}${value}`, { [`#${name}`]: [value] }]))
  return [...distinct.values()].slice(0, MAX_TAG_QUERIES)
}

/** Gets all events of one second that a page cannot hold, as far as filters can tell them apart. */
export class CrowdedSecond {
  private readonly seen = new Map<string, EventHead>()
  private requests = 0

  constructor(
    private readonly pager: Pager,
    private readonly gauge: CapGauge,
    private readonly lists: Lists,
    private readonly second: number,
    private readonly known?: KnownValues,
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
      const others = kinds ? [] : await this.lists.ofOtherKinds(shown)
      const parts = [...partition(shown, kinds ?? GUARDED_KINDS), ...(others ?? [])]
      return (await this.readAll(parts.map((part) => ({ ...query, kinds: part })))) && others !== undefined
    }
    const shown = heads.map(({ pubkey }) => pubkey)
    if (authors && authors.length > 1 && !ids) {
      return this.readAll(partition(shown, authors).map((part) => ({ ...query, authors: part })))
    }
    const [field, values] = tagLists(query).find(([, list]) => list.length > 1) ?? []
    if (field && values && !ids) {
      return this.readAll(
        chunks(values, Math.ceil(values.length / GROUPS)).map((some) => ({ ...query, [field]: some })),
      )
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
    const known = (await this.known?.()) ?? {}
    const here = [...this.seen.values()].map(({ pubkey }) => pubkey)
    const everyone = [...new Set([...here, ...this.pager.authorsSeen, ...(known.authors ?? [])])]
    for (const [name, all] of authors ? tagLists(known) : [['authors', everyone] as const]) {
      if (!(name in query))
        await this.readAll(chunks(all, VALUES_IN_A_FILTER).map((some) => ({ ...query, [name]: some })))
    }
    return false
  }

  private async readAll(parts: Query[]): Promise<boolean> {
    let isAllWhole = true
    for (const part of (await Promise.all(parts.map((each) => this.lists.fit(each)))).flat()) {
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
    // A query that fails inside a relay may end with a bare EOSE, so an empty page is asked for twice.
    const isSuspect = page.end === 'broken' || (page.end === 'plain' && page.size === 0 && tries === TRIES)
    return isSuspect && tries > 1 ? this.ask(query, limit, tries - 1) : page
  }
}
