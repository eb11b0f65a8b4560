import { clip, type Span, secondsIn, unite } from '../../nostr/spans.js'
import { HOUR } from '../../runtime/clock.js'
import type { Gap, Sync } from '../../shapes/sync-report.js'
import type { Lists, Query } from '../lists.js'
import type { Session } from '../session.js'
import type { KnownValues } from './crowded-second.js'
import { Pager } from './pager.js'
import { Reconciler } from './reconciler.js'
import type { Sink } from './sink.js'
import { type IsEnough, Windows } from './windows.js'

/** NIP-77 runs from old to new. To get the newest first, a long span is read in slices of about so many events. */
const SLICE = { first: 250, most: 8000, sample: 20, above: HOUR }

export interface ReadOptions {
  /** Events asked for in one page. Default 500. */
  limit?: number
  known?: KnownValues
  /** For the loop's recent turns, which come every cycle: they spend no event, and no list of all kinds, on a small doubt. */
  isFrugal?: boolean
}

/** Reads all that a relay holds under one filter. What it learns in one span serves the next. */
export class Reader {
  /** Whether a span has been read. */
  hasRead = false
  private readonly pager: Pager
  private readonly windows: Windows
  private readonly reconciler: Reconciler

  constructor(
    session: Session,
    private readonly lists: Lists,
    private readonly query: Query,
    private readonly sink: Sink,
    { limit = 500, known, isFrugal }: ReadOptions = {},
  ) {
    const pager = new Pager(session, lists, sink, limit, isFrugal)
    this.pager = pager
    this.windows = new Windows(session, pager, lists, sink, query, known)
    this.reconciler = new Reconciler(session, pager, this.windows, sink, query)
  }

  get method(): Sync['method'] {
    return this.reconciler.hasSettled ? 'negentropy' : 'windows'
  }

  /** Whether it took lists of all kinds to read the relay, as it serves no broad filter or holds nothing. */
  get needsKinds(): boolean {
    return this.windows.isBroadUseless
  }

  /** Whether a filter with only times brings events now. */
  takesBroad(): Promise<boolean> {
    return this.windows.takesBroad()
  }

  get hasSeenAny(): boolean {
    return this.lists.witness !== undefined
  }

  /** Whether the relay sends any event at all to a few small questions. */
  async showsAny(): Promise<boolean> {
    return (await this.lists.seekWitness()) !== undefined
  }

  /** Not for a filter that has to be split: a relay that cuts a list short would compare only a part, without a word. */
  async speaksNegentropy(): Promise<boolean> {
    return (await this.reconciler.isSpoken()) && (await this.lists.fit(this.query)).length === 1
  }

  /** By NIP-45. */
  count(span: Span): Promise<number | undefined> {
    return this.windows.gauge.count({ ...this.query, ...span })
  }

  /**
   * Tells the sink of every second as covered or missed, and throws a Halt if it cannot go on. With `isEnough` it reads
   * newest first, stops when that is true, and resolves to what is left.
   */
  async read(span: Span, isEnough?: IsEnough): Promise<Span[]> {
    const { windows, reconciler, sink } = this
    const isFirst = sink.holdings !== undefined && (await this.speaksNegentropy())
    this.hasRead = true
    for (let rest = span, events = SLICE.first; ; events = Math.min(2 * events, SLICE.most)) {
      const slice = isFirst && isEnough ? await this.newestOf(rest, events) : rest
      const older = clip([rest], { since: 0, until: slice.since - 1 })
      const parts = isFirst ? unite(await reconciler.read(slice)) : [slice]
      for (let part = parts.pop(); part; part = parts.pop()) {
        const { gaps, left } = await windows.read(part, isEnough)
        sink.miss(sink.holdings ? gaps : await this.reconcile(gaps))
        if (left.length > 0) return [...left, ...parts, ...older]
      }
      if (!older[0] || isEnough?.(slice.since)) return older
      rest = older[0]
    }
  }

  /** The newest part of a span that holds about so many events, to judge by a few. */
  private async newestOf(span: Span, events: number): Promise<Span> {
    if (secondsIn([span]) <= SLICE.above) return span
    const { times } = await this.pager.page(this.query, span, { limit: SLICE.sample, probe: true })
    const [newest, oldest] = [Math.min(span.until, Math.max(...times)), Math.min(...times)]
    if (times.length < SLICE.sample / 4) return span
    return {
      since: Math.max(
        span.since,
        Math.min(span.until, Math.floor(newest - ((newest - oldest + 1) * events) / times.length)),
      ),
      until: span.until,
    }
  }

  private async reconcile(gaps: Gap[]): Promise<Gap[]> {
    const left: Gap[] = []
    for (const gap of gaps) {
      const rest = (await this.speaksNegentropy()) ? await this.reconciler.read(gap) : [gap]
      left.push(...rest.map((span) => ({ ...gap, ...span })))
    }
    return left
  }
}
