import { kindClass } from '../../nostr/event.js'
import type { EventHead } from '../../nostr/event-head.js'
import { ITEM_BYTES, unpackItems } from '../../nostr/negentropy.js'
import type { Selection } from '../../nostr/selection.js'
import { type Span, subtract, unite } from '../../nostr/spans.js'
import { Halt } from '../../relay-client/halt.js'
import type { Holdings, Sink } from '../../relay-client/read/sink.js'
import type { Gap } from '../../shapes/sync-report.js'
import { Ingest, type Restriction } from '../../store/archive/ingest.js'
import type { ArchiveKeeper } from '../../store/archive/keeper.js'
import type { Owner } from '../../store/archive/owner.js'
import { type Compared, heldItems, insertSightings, relayItems } from '../../store/archive/provenance.js'
import { isOutage, type Sql } from '../../store/database.js'
import type { RejectionCause } from '../../verifier/event-batch.js'
import type { VerifierPool } from '../../verifier/verifier-pool.js'
import { Confirmations } from './confirmations.js'
import { IdSet } from './id-set.js'
import { addGaps } from './ledger.js'

const MAX_REJECTED = 100_000
/** A job with no room goes on for what the archive already has, but not for ever. */
const MAX_TURNED_AWAY = 10_000
const KEEP_BATCH = 5000
const NO_ROOM = 'the archive has no room for more of your events'
const JUST_DROPPED = 'events were dropped from the archive during the sync; ask again'

export interface ArchiveSinkOptions {
  sql: Sql
  pool: VerifierPool
  keeper: ArchiveKeeper
  owner: Owner
  relayId: number
  restriction?: Restriction
  also: Compared
  filter: Selection & Span
  /** Where the found ids go, and how many there may be. The loop keeps none. */
  found?: { ids: IdSet; max: number }
  /** The caller's own: a Halt still lets what was fetched commit. */
  signal: AbortSignal
  /** Throws a Halt when nothing more may be asked for. */
  checkRoom(): Promise<void>
  /** Ends the sync. */
  stop(reason: unknown): void
  onCommit(stored: number, valid: number): void
  onReject(cause: RejectionCause): void
}

/** Throws a Halt when nothing more may be stored. A job goes on, since what the archive has can always be delivered. */
export async function requireRoom(keeper: ArchiveKeeper, owner: Owner): Promise<void> {
  if (owner.type === 'customer') return
  // A database that is away is for the writers to deal with.
  const refusal = await keeper.refusal(owner).catch((error) => (isOutage(error) ? undefined : Promise.reject(error)))
  if (refusal !== undefined) throw new Halt(refusal)
}

/** What one sync has brought in, and which seconds that is known to be all of. */
export class ArchiveSink implements Sink, Holdings {
  readonly holdings = this
  readonly confirmations = new Confirmations()
  stored = 0
  /** Found events that are kept out of the archive. Counted only where the found ids are kept. */
  readonly excluded = new IdSet()
  /** Events that came, or were found to be held already, whether or not they have committed. */
  taken = 0
  gaps: Gap[] = []
  /** Set once an event was turned away, after which nothing more can be called whole. */
  private isOverLimit = false
  private turnedAway = 0
  /** Confirmed by NIP-77, and yet to be kept for the owner. */
  private shared = new Map<string, number>()
  private keeping: Promise<void> = Promise.resolve()
  private whole: Span[] = []
  private readonly rejections = new Set<string>()
  private readonly ingest: Ingest
  private readonly covering = new Set<Promise<void>>()

  constructor(private readonly options: ArchiveSinkOptions) {
    const { sql, pool, keeper, owner, relayId, filter, restriction, found, signal } = options
    this.ingest = new Ingest({
      sql,
      pool,
      keeper,
      owner,
      relayId,
      filter,
      restriction,
      signal,
      onExcluded: (ids) => {
        if (found) for (const id of ids) this.excluded.confirm(id)
      },
      onCommit: (ids, stored) => {
        this.stored += stored
        for (const id of ids) found?.ids.confirm(id)
        options.onCommit(stored, ids.length)
      },
      onNoRoom: (times) => {
        this.missAround(times, NO_ROOM)
        this.turnedAway += times.length
        if (this.turnedAway >= MAX_TURNED_AWAY) options.stop(new Halt(NO_ROOM))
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
    await this.keeping
    await this.options.checkRoom()
  }

  /** Takes an event as the relay sent it. `isNew` spares the question whether the archive has it. */
  take(json: Buffer, head: EventHead | undefined, isNew = false): void {
    const { since, until } = this.options.filter
    this.taken++
    // Bounds are asked for a second wider, for relays that take them as exclusive. What that brings is not wrong.
    if (head && (head.time === since - 1 || head.time === until + 1) && head.time >= 0) return
    if (head && kindClass(head.kind) === 'ephemeral') return
    if (!head || this.admit(head.id)) this.ingest.add(json, 0, isNew || !head ? null : head.id)
  }

  /** Up to `limit` of the newest items in a span that the relay was seen to hold. */
  async seenBefore(span: Span, limit: number): Promise<Buffer> {
    const { sql, relayId, filter, also } = this.options
    const items = await relayItems(sql, relayId, { ...filter, ...span }, limit, also)
    this.confirmations.offer(span, items, items.length < limit * ITEM_BYTES)
    return items
  }

  /** Counts items of `seenBefore` that the relay still holds. */
  keep(items: Buffer): void {
    const { ids, times } = unpackItems(items)
    this.confirmations.confirm(ids)
    this.taken += ids.length
    if (this.options.owner.type === 'loop') return
    for (const [at, id] of ids.entries()) {
      if (this.admit(id)) this.shared.set(id, times[at] as number)
      if (this.shared.size >= KEEP_BATCH) this.keepShared()
    }
  }

  /** Takes those of the relay's `ids` that the archive already has, with no download, and returns them. */
  async adopt(ids: string[]): Promise<{ ids: string[]; times: number[] }> {
    const { sql, relayId, filter, found, onCommit } = this.options
    const held = unpackItems(await heldItems(sql, ids, filter))
    const refused = held.ids.findIndex((id) => !this.admit(id))
    if (refused >= 0) held.ids.length = held.times.length = refused
    if (held.ids.length === 0) return held
    // What was dropped a moment ago is downloaded after all.
    const absent = await this.note(held.ids, relayId)
    const isThere = (_: unknown, at: number): boolean => !absent.has(held.ids[at] as string)
    const adopted = { ids: held.ids.filter(isThere), times: held.times.filter(isThere) }
    for (const id of adopted.ids) found?.ids.confirm(id)
    this.taken += adopted.ids.length
    onCommit(0, adopted.ids.length)
    return adopted
  }

  /** Says that all events of these spans have been taken. They count as covered once those have committed. */
  cover(spans: Span[]): void {
    if (spans.length === 0 || this.isOverLimit) return
    const covering: Promise<void> = Promise.all([this.ingest.committed(), this.keepShared()])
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
    await Promise.all([this.ingest.flush(), this.keepShared()]).finally(() => Promise.all(this.covering))
  }

  /** They count as found only once nothing can drop them. A failure stays in `keeping`, for whoever waits next. */
  private keepShared(): Promise<void> {
    const { shared } = this
    if (shared.size === 0) return this.keeping
    this.shared = new Map()
    this.keeping = this.keeping.then(async () => {
      const absent = await this.note([...shared.keys()])
      for (const id of shared.keys()) if (!absent.has(id)) this.options.found?.ids.confirm(id)
      this.missAround(
        [...absent].map((id) => shared.get(id) as number),
        JUST_DROPPED,
      )
    })
    this.keeping.catch(this.options.stop)
    return this.keeping
  }

  /** Keeps archived events for the owner, with a sighting on `relayId`. Resolves to those that are gone. */
  private async note(ids: string[], relayId?: number): Promise<Set<string>> {
    const { sql, pool, owner } = this.options
    return new Set((await pool.write(() => insertSightings(sql, relayId, { ids }, owner))).absent)
  }

  private missAround(times: number[], reason: string): void {
    if (times.length > 0) this.miss([{ since: Math.min(...times), until: Math.max(...times), reason }])
  }

  private admit(id: string): boolean {
    const { found, stop } = this.options
    if (!found || found.ids.claim(id, found.max)) return true
    this.isOverLimit = true
    stop(new Halt(`stopped at the limit of ${found.max} events for one sync`))
    return false
  }
}
