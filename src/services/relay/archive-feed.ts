import type { EventFilter } from '../../nostr/filter.js'
import type { Background } from '../../runtime/background.js'
import { AT_ONCE, type Next } from '../../runtime/loop.js'
import { archiveHead, arrivals } from '../../store/archive/arrivals.js'
import { ARCHIVED_CHANNEL } from '../../store/archive/events.js'
import type { Database } from '../../store/database.js'
import type { Reader } from './reader.js'
import type { Subscriptions } from './subscriptions.js'

/** Nothing happens without a notification, so this only shows that the loop lives. */
const IDLE_MS = 5000

/** One filter that matches all that any of these can. Most subscribers wait for a job's result, and so cost no reading. */
function looseUnion(filters: EventFilter[]): EventFilter {
  const union: EventFilter = { kinds: new Set(), tags: new Map(), since: Number.MAX_SAFE_INTEGER, until: 0 }
  for (const { kinds, since, until } of filters) {
    if (!kinds) union.kinds = undefined
    for (const kind of kinds ?? []) union.kinds?.add(kind)
    union.since = Math.min(union.since, since)
    union.until = Math.max(union.until, until)
  }
  return union
}

/** Brings what any process archives to this process's subscribers. It reads each event once for all of them. */
export class ArchiveFeed {
  /** The `seq` of the last event known to have been archived. A subscription that has all up to here misses nothing. */
  head = 0
  private cursor = 0
  private hasMissed = false

  constructor(
    private readonly db: Database,
    private readonly reader: Reader,
    private readonly subscriptions: Subscriptions,
  ) {}

  /** Listens until `background` stops. */
  async start(background: Background): Promise<void> {
    this.head = await archiveHead(this.db.sql)
    this.cursor = this.head
    const loop = background.loop({ name: 'passing on archived events', everyMs: IDLE_MS, step: () => this.step() })
    const hear = (seqs: string): void => {
      this.head = Math.max(this.head, Number(seqs.split(' ')[1]))
      loop.wake()
    }
    const catchUp = (): void => {
      this.hasMissed = true
      loop.wake()
    }
    background.signal.addEventListener('abort', await this.db.listen(ARCHIVED_CHANNEL, hear, catchUp))
  }

  private async step(): Promise<Next | undefined> {
    try {
      if (this.hasMissed) await this.findHead()
      if (this.cursor < this.head) await this.passOn()
    } catch (error) {
      this.hasMissed = true
      throw error
    }
    return this.cursor < this.head ? AT_ONCE : undefined
  }

  private async findHead(): Promise<void> {
    this.hasMissed = false
    const head = await archiveHead(this.db.sql)
    this.head = Math.max(this.head, head)
  }

  private async passOn(): Promise<void> {
    const span = { after: this.cursor, head: this.head }
    const filters = this.subscriptions.filtersAwaiting(span.head)
    const { events, cursor } =
      filters.length > 0
        ? await this.reader.runNext((sql) => arrivals(sql, span, [looseUnion(filters)]))
        : { events: [], cursor: span.head }
    for (const { event, seq, readers } of events) this.subscriptions.broadcast(event, undefined, seq, readers)
    this.cursor = cursor
  }
}
