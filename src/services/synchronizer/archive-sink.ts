import type { EventHead } from '../../nostr/event-head.js'
import { unpackItems } from '../../nostr/negentropy.js'
import type { Selection } from '../../nostr/selection.js'
import { type Span, subtract, unite } from '../../nostr/spans.js'
import { Halt } from '../../relay-client/halt.js'
import type { Holdings, Sink } from '../../relay-client/read/sink.js'
import type { Gap } from '../../shapes/sync-report.js'
import { Ingest } from '../../store/archive/ingest.js'
import { heldItems, insertSightings, relayItems } from '../../store/archive/provenance.js'
import type { Sql } from '../../store/database.js'
import type { RejectionCause } from '../../verifier/event-batch.js'
import type { VerifierPool } from '../../verifier/verifier-pool.js'
import type { IdSet } from './id-set.js'
import { addGaps } from './ledger.js'

const MAX_REJECTED = 100_000

export interface ArchiveSinkOptions {
  sql: Sql
  pool: VerifierPool
  relayId: number
  filter: Selection & Span
  /** Where the found ids go, and how many there may be. The loop keeps none. */
  found?: { ids: IdSet; max: number }
  /** The caller's own: a Halt still lets what was fetched commit. */
  signal: AbortSignal
  /** Ends the sync. */
  stop(reason: unknown): void
  /** Throws a Halt when nothing more may be stored. */
  checkStorage(): Promise<void>
  onCommit(stored: number, valid: number): void
  onReject(cause: RejectionCause): void
}

/** What one sync has brought in, and which seconds that is known to be all of. */
export class ArchiveSink implements Sink, Holdings {
  readonly holdings = this
  stored = 0
  gaps: Gap[] = []
  /** Set once an event was turned away, after which nothing more can be called whole. */
  private isOverLimit = false
  private whole: Span[] = []
  private readonly rejections = new Set<string>()
  private readonly ingest: Ingest
  private readonly covering = new Set<Promise<void>>()

  constructor(private readonly options: ArchiveSinkOptions) {
    const { sql, pool, relayId, filter, found, signal } = options
    this.ingest = new Ingest({
      sql,
      pool,
      relayId,
      filter,
      signal,
      onCommit: (ids, stored) => {
        this.stored += stored
        for (const id of ids) found?.ids.confirm(id)
        options.onCommit(stored, ids.length)
      },
      onReject: ({ key, cause }) => {
        // Pages overlap, so the same bad event can come several times.
        if (!this.rejections.has(key)) options.onReject(cause)
        this.rejections.add(key)
        if (this.rejections.size >= MAX_REJECTED) options.stop(new Halt('the relay sent too many invalid events', 0))
      },
    })
  }

  get rejected(): number {
    return this.rejections.size
  }

  /** Seconds whose events have all committed. */
  get covered(): Span[] {
    return subtract(this.whole, this.gaps)
  }

  get full(): boolean {
    return this.ingest.full
  }

  /** Resolves when more events may be asked for. */
  async room(): Promise<void> {
    await this.ingest.room()
    await this.options.checkStorage()
  }

  /** Takes an event as the relay sent it. `isNew` spares the question whether the archive has it. */
  take(json: Buffer, head: EventHead | undefined, isNew = false): void {
    const { since, until } = this.options.filter
    // Bounds are asked for a second wider, for relays that take them as exclusive. What that brings is not wrong.
    if (head && (head.time === since - 1 || head.time === until + 1) && head.time >= 0) return
    if (!head || this.admit(head.id)) this.ingest.add(json, 0, isNew || !head ? null : head.id)
  }

  /** Up to `limit` of the newest items in a span that the relay was seen to hold. */
  async seenBefore(span: Span, limit: number): Promise<Buffer> {
    const { sql, relayId, filter } = this.options
    return relayItems(sql, relayId, { ...filter, ...span }, limit)
  }

  /** Counts items of `seenBefore` that the relay still holds. */
  keep(items: Buffer): void {
    const { found } = this.options
    if (!found) return
    for (const id of unpackItems(items).ids) if (this.admit(id)) found.ids.confirm(id)
  }

  /** Takes those of the relay's `ids` that the archive already has, with no download, and returns them. */
  async adopt(ids: string[]): Promise<{ ids: string[]; times: number[] }> {
    const { sql, pool, relayId, filter, found, onCommit } = this.options
    const held = unpackItems(await heldItems(sql, ids, filter))
    const refused = held.ids.findIndex((id) => !this.admit(id))
    if (refused >= 0) held.ids.length = held.times.length = refused
    if (held.ids.length === 0) return held
    await pool.write(() => insertSightings(sql, relayId, held))
    for (const id of held.ids) found?.ids.confirm(id)
    onCommit(0, held.ids.length)
    return held
  }

  /** Says that all events of these spans have been taken. They count as covered once those have committed. */
  cover(spans: Span[]): void {
    if (spans.length === 0 || this.isOverLimit) return
    const covering: Promise<void> = this.ingest
      .committed()
      .then(() => {
        this.whole = unite([...this.whole, ...spans])
      }, this.options.stop)
      .then(() => void this.covering.delete(covering))
    this.covering.add(covering)
  }

  /** Says that events may be missing here, whatever else is said of these seconds. */
  miss(gaps: Gap[]): void {
    this.gaps = addGaps(this.gaps, gaps)
  }

  /** Commits all that was taken. */
  async settle(): Promise<void> {
    await this.ingest.flush().finally(() => Promise.all(this.covering))
  }

  private admit(id: string): boolean {
    const { found, stop } = this.options
    if (!found || found.ids.claim(id, found.max)) return true
    this.isOverLimit = true
    stop(new Halt(`stopped at the limit of ${found.max} events for one sync`))
    return false
  }
}
