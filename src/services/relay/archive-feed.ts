import type { EventFilter } from '../../nostr/filter.js'
import { pause, Wakeup } from '../../runtime/clock.js'
import type { Logger } from '../../runtime/log.js'
import { archiveHead, arrivals } from '../../store/archive/arrivals.js'
import { ARCHIVED_CHANNEL } from '../../store/archive/events.js'
import type { Database } from '../../store/database.js'
import type { Reader } from './reader.js'
import type { Subscriptions } from './subscriptions.js'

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
  private readonly wakeup = new Wakeup()

  constructor(
    private readonly db: Database,
    private readonly reader: Reader,
    private readonly subscriptions: Subscriptions,
    private readonly publicUrl: string | null,
    private readonly log: Logger,
  ) {}

  /** Listens until the signal aborts. */
  async start(signal: AbortSignal): Promise<void> {
    this.head = await archiveHead(this.db.sql)
    this.cursor = this.head
    const hear = (seqs: string): void => {
      this.head = Math.max(this.head, Number(seqs.split(' ')[1]))
      this.wakeup.wake()
    }
    const catchUp = (): void => {
      this.hasMissed = true
      this.wakeup.wake()
    }
    signal.addEventListener('abort', await this.db.listen(ARCHIVED_CHANNEL, hear, catchUp))
    void this.work(signal)
  }

  private async work(signal: AbortSignal): Promise<void> {
    while (!signal.aborted) {
      try {
        if (this.hasMissed) await this.findHead()
        else if (this.cursor < this.head) await this.step()
        else await this.wakeup.wait(Infinity, signal)
      } catch (err) {
        this.log.debug({ err }, 'live subscribers wait for the archive')
        this.hasMissed = true
        await pause(500, signal)
      }
    }
  }

  private async findHead(): Promise<void> {
    this.hasMissed = false
    const head = await archiveHead(this.db.sql)
    this.head = Math.max(this.head, head)
  }

  private async step(): Promise<void> {
    const span = { after: this.cursor, head: this.head }
    const filters = this.subscriptions.filtersAwaiting(span.head)
    const { events, cursor } =
      filters.length > 0
        ? await this.reader.runNext((sql) => arrivals(sql, span, [looseUnion(filters)], this.publicUrl))
        : { events: [], cursor: span.head }
    for (const { event, seq } of events) this.subscriptions.broadcast(event, undefined, seq)
    this.cursor = cursor
  }
}
