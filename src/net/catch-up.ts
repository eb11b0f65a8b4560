import type { Filter } from 'nostr-tools/filter'
import type { Page, PageSource } from './pages.js'

/** Values in one filter, which keeps a request far below any relay's message size. */
const VALUES_AT_ONCE = 100
const MAX_NAMES = 50_000
const MAX_CROWDED = 10_000
/** No relay caps its pages below the first figure, and hardly any below the second. */
const LEAST_CAP = 5
const USUAL_LEAST_CAP = 50

/** What is left to read of a filter. Reading moves `until` down, so a broken connection costs only a page. */
export interface Unread {
  /** With no `since`, `until` or `limit`. */
  filter: Filter
  since: number
  until: number
  /** Seconds that filled a whole page. They are read last, when the most authors and relays are known. */
  crowded: number[]
}

/** Authors and relay URLs (as `d` tags) known from elsewhere, by which a crowded second can be split. */
type KnownNames = () => Promise<{ authors: string[]; urls: string[] }>

function* chunks(values: string[]): Generator<string[]> {
  for (let start = 0; start < values.length; start += VALUES_AT_ONCE) yield values.slice(start, start + VALUES_AT_ONCE)
}

/** Reads all that a relay holds for a filter, newest first. A short page proves nothing: only an empty one ends it. */
export class CatchUp {
  /** What has to be added to `since` and `until` for this relay to include their own second. */
  private slack?: { since: number; until: number }
  private readonly authors = new Set<string>()
  private readonly addresses = new Set<string>()
  private hasAskedForNames = false

  constructor(
    private readonly source: PageSource,
    private readonly knownNames: KnownNames = async () => ({ authors: [], urls: [] }),
  ) {}

  /** Resolves to the seconds that may hold more than could be read. */
  async read(unread: Unread): Promise<number[]> {
    const { filter, since, crowded } = unread
    while (unread.until >= since) {
      const { entries, full } = await this.page(this.bounded(filter, since, unread.until))
      const times = entries.map(({ created_at }) => created_at).filter((time) => time >= since && time <= unread.until)
      const newest = entries[0]?.created_at
      if (!this.slack && newest !== undefined) {
        this.slack = await this.findSlack(filter, newest)
        // This page was asked for with the widest bounds, and may be taken up by a second outside them.
        if (times.length === 0) continue
      }
      if (times.length === 0) break
      const oldest = Math.min(...times)
      if (oldest < unread.until) {
        unread.until = oldest
        continue
      }
      if (full && entries.length >= LEAST_CAP && crowded.length < MAX_CROWDED) crowded.push(oldest)
      unread.until--
    }
    unread.until = since - 1

    const gaps: number[] = []
    for (let second = crowded[0]; second !== undefined; second = crowded[0]) {
      this.slack ??= await this.findSlack(filter, second)
      if (!(await this.readSecond(this.bounded(filter, second, second)))) gaps.push(second)
      crowded.shift()
    }
    return gaps
  }

  private bounded(filter: Filter, since: number, until: number, slack = this.slack ?? { since: 1, until: 1 }): Filter {
    return { ...filter, since: Math.max(since - slack.since, 0), until: until + slack.until }
  }

  private async page(filter: Filter): Promise<Page> {
    const page = await this.source.page(filter)
    for (const { pubkey, d } of page.entries) {
      if (this.authors.size < MAX_NAMES) this.authors.add(pubkey)
      if (this.addresses.size < MAX_NAMES) this.addresses.add(d)
    }
    return page
  }

  /** Older relays leave out the second of `since` or `until`. Asking for a second known to hold an event shows which. */
  private async findSlack(filter: Filter, second: number): Promise<{ since: number; until: number }> {
    for (const [since, until] of [
      [0, 0],
      [1, 0],
      [0, 1],
      [1, 1],
    ] as const) {
      const { entries } = await this.source.page(this.bounded(filter, second, second, { since, until }))
      if (entries.some(({ created_at }) => created_at === second)) return { since, until }
    }
    return { since: 0, until: 0 }
  }

  /** Whether the second is now known to be whole. */
  private async readSecond(filter: Filter): Promise<boolean> {
    const ids = await this.source.listIds(filter)
    if (ids?.length) {
      await this.narrow(filter, 'ids', ids)
      return true
    }
    if (!this.hasAskedForNames) {
      const { authors, urls } = await this.knownNames()
      this.hasAskedForNames = true
      for (const author of authors) this.authors.add(author)
      for (const url of urls) this.addresses.add(url).add(url.replace(/\/$/, ''))
    }
    const { entries } = await this.page(filter)
    const found = new Set<string>()
    const stillFull = await this.narrow(filter, 'authors', filter.authors ?? [...this.authors], found)
    for (const author of stillFull)
      await this.narrow({ ...filter, authors: [author] }, '#d', [...this.addresses], found)
    // A relay that holds a few events, all of one second, also gives a page that looks full.
    const isCapped = found.size > entries.length || entries.length >= USUAL_LEAST_CAP
    return stillFull.length === 0 || !isCapped
  }

  /** Asks for `values`, halving them while the page is full. Resolves to those that fill a page alone. */
  private async narrow(
    filter: Filter,
    field: 'ids' | 'authors' | '#d',
    values: string[],
    found = new Set<string>(),
  ): Promise<string[]> {
    const stillFull: string[] = []
    const pending = [...chunks(values)]
    for (let some = pending.pop(); some; some = pending.pop()) {
      const { entries, full } = await this.page({ ...filter, [field]: some })
      for (const { id } of entries) if (found.size < MAX_NAMES) found.add(id)
      if (!full || (field === 'ids' && entries.length >= some.length)) continue
      const half = some.length >> 1
      if (half > 0) pending.push(some.slice(0, half), some.slice(half))
      else stillFull.push(...some)
    }
    return stillFull
  }
}
