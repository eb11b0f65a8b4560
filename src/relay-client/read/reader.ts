import { type Span, unite } from '../../nostr/spans.js'
import type { Gap, Sync } from '../../shapes/sync-report.js'
import type { Lists, Query } from '../lists.js'
import type { Session } from '../session.js'
import type { KnownValues } from './crowded-second.js'
import { Pager } from './pager.js'
import { Reconciler } from './reconciler.js'
import type { Sink } from './sink.js'
import { Windows } from './windows.js'

export interface ReadOptions {
  /** Events asked for in one page. Default 500. */
  limit?: number
  known?: KnownValues
}

/** Reads all that a relay holds under one filter. What it learns in one span serves the next. */
export class Reader {
  private readonly windows: Windows
  private readonly reconciler: Reconciler

  constructor(
    session: Session,
    lists: Lists,
    query: Query,
    private readonly sink: Sink,
    { limit = 500, known }: ReadOptions = {},
  ) {
    const pager = new Pager(session, lists, sink, limit)
    this.windows = new Windows(session, pager, lists, sink, query, known)
    this.reconciler = new Reconciler(session, pager, this.windows, sink, query)
  }

  get method(): Sync['method'] {
    return this.reconciler.hasSettled ? 'negentropy' : 'windows'
  }

  /** When it resolves, the sink has been told of every second as covered or missed. Throws a Halt if it cannot go on. */
  async read(span: Span): Promise<void> {
    const { windows, reconciler, sink } = this
    const isFirst = sink.holdings !== undefined && (await reconciler.isSpoken())
    for (const part of isFirst ? unite(await reconciler.read(span)).reverse() : [span]) {
      const gaps = await windows.read(part)
      sink.miss(sink.holdings ? gaps : await this.reconcile(gaps))
    }
  }

  private async reconcile(gaps: Gap[]): Promise<Gap[]> {
    const left: Gap[] = []
    for (const gap of gaps) {
      const rest = (await this.reconciler.isSpoken()) ? await this.reconciler.read(gap) : [gap]
      left.push(...rest.map((span) => ({ ...gap, ...span })))
    }
    return left
  }
}
