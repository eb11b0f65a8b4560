import { peekEvent } from '../../nostr/event-head.js'
import { backoff, pause } from '../../runtime/clock.js'
import { codeOf } from '../../runtime/problem.js'
import type { RawBatch, RejectionCause } from '../../verifier/event-batch.js'
import type { VerifierPool } from '../../verifier/verifier-pool.js'
import { isDiskFull, isOutage, type Sql } from '../database.js'
import { insertEvents } from './events.js'
import type { ArchiveKeeper } from './keeper.js'
import { OPERATOR, type Owner } from './owner.js'
import { heldSignatures, insertSightings } from './provenance.js'

const BATCH_EVENTS = 1000
const BATCH_BYTES = 2 ** 20
/** Over all ingests of the process. Beyond it, each may have just one batch under way. */
const MAX_LOAD_BYTES = 16 * 2 ** 20
/** Roughly, for making room ahead of a write: bytes on disk for each of JSON, and for a sighting. */
const STORED_RATIO = 2
const SIGHTING_BYTES = 150
const LINGER_MS = 200
const RETRIES = 6
const DEADLOCK = /^40/

export interface Rejection {
  /** As given to `add`. */
  label: number
  cause: RejectionCause
  reason: string
  /** The same for the same text. */
  key: string
}

/** For a source that strangers may be unable to read. */
export interface Restriction {
  /** Those of these valid events that strangers are not known to be offered. */
  withheld(ids: string[]): Promise<string[]> | string[]
  /** The customer who may have them all the same. */
  reader?: string
}

export interface IngestOptions {
  sql: Sql
  pool: VerifierPool
  /** The `archive_relays` id to record as the events' source. */
  relayId?: number
  /** By default the operator, whose events are never dropped to make room. */
  owner?: Owner
  /** Makes room before each write, holds a customer to their share, and says what is excluded. */
  keeper?: Pick<ArchiveKeeper, 'write' | 'terms'>
  /** Without it, the events are taken to be on offer to strangers. */
  restriction?: Restriction
  /** Events outside it are rejected. */
  filter?: RawBatch['filter']
  /** Ends the waiting for a database that is away. */
  signal?: AbortSignal
  onReject?(rejection: Rejection): void
  /** After each commit: the ids of the valid events in it, and how many of them were new. */
  onCommit?(ids: string[], stored: number): void
  /** Before `onCommit`, which has them too: the ids of valid events that are kept out of the archive. */
  onExcluded?(ids: string[]): void
  /** Before `onCommit`: the dates of new events that are left out of it, since a customer's share has no room. */
  onNoRoom?(times: number[]): void
}

interface Gathered {
  texts: Buffer[]
  labels: number[]
  /** Claimed ids that the archive may have. */
  ids: string[]
  bytes: number
  /** Resolves when these have left as a batch. */
  sent: Promise<void>
  markSent(): void
}

function nothingGathered(): Gathered {
  let markSent = (): void => {}
  const sent = new Promise<void>((resolve) => {
    markSent = resolve
  })
  return { texts: [], labels: [], ids: [], bytes: 0, sent, markSent }
}

/** The way of events into the archive: raw JSON, checked in batches on worker threads, committed a batch at a time. */
export class Ingest {
  /** `valid` and `rejected` count every text given, repeats too. Ephemeral events are neither, and are not stored. */
  readonly counts = { valid: 0, stored: 0, rejected: 0 }
  ephemeral = 0
  /** Valid events that a ban, a request to vanish or `storage.exclude` kept out, repeats too. */
  excluded = 0
  private gathered = nothingGathered()
  /** These never reject; a failure is kept for `room` and `flush`. */
  private readonly underWay = new Set<Promise<void>>()
  private linger?: NodeJS.Timeout
  private failure?: { error: unknown }

  constructor(private readonly options: IngestOptions) {}

  /**
   * Takes one event's UTF-8 JSON; the buffer must not change afterwards. `id` is the one that it claims, or null if
   * the caller knows that the archive lacks it. It only decides whether the signature needs checking.
   */
  add(json: Buffer, label = 0, id: string | null = peekEvent(json)?.id ?? null): void {
    const { gathered } = this
    gathered.texts.push(json)
    gathered.labels.push(label)
    if (id !== null) gathered.ids.push(id)
    gathered.bytes += json.length
    if (gathered.texts.length >= BATCH_EVENTS || gathered.bytes >= BATCH_BYTES) this.send()
  }

  /** While true, the source should be held back until `room` resolves. */
  get full(): boolean {
    const { size, load } = this.options.pool
    return this.failure !== undefined || this.underWay.size > (load > MAX_LOAD_BYTES ? 0 : size + 3)
  }

  /** Rejects once a batch has failed. */
  async room(): Promise<void> {
    while (this.full && !this.failure) await Promise.race(this.underWay)
    if (this.failure) throw this.failure.error
  }

  /** Resolves when all that was added so far is committed, and rejects if any of it is not. */
  flush(): Promise<void> {
    this.send()
    return this.committed()
  }

  /** As `flush`, but it gives the present batch a moment to fill. */
  async committed(): Promise<void> {
    const { texts, sent } = this.gathered
    if (texts.length > 0) {
      this.linger ??= setTimeout(() => this.send(), LINGER_MS)
      await sent
    }
    await Promise.all(this.underWay)
    if (this.failure) throw this.failure.error
  }

  private send(): void {
    const { gathered } = this
    this.gathered = nothingGathered()
    clearTimeout(this.linger)
    this.linger = undefined
    gathered.markSent()
    if (gathered.texts.length === 0 || this.failure) return
    this.options.pool.load += gathered.bytes
    const batch: Promise<void> = this.store(gathered)
      .catch((error) => {
        this.failure ??= { error }
      })
      .then(() => {
        this.options.pool.load -= gathered.bytes
        this.underWay.delete(batch)
      })
    this.underWay.add(batch)
  }

  private async store({ texts, labels, ids, bytes }: Gathered): Promise<void> {
    const { sql, pool, relayId, filter, keeper, restriction, onReject, onCommit, onExcluded, onNoRoom } = this.options
    const lengths = texts.map((text) => text.length)
    const joined = Buffer.concat(texts.splice(0), bytes)
    for (let stored = 0; ; ) {
      const held = ids.length > 0 ? await this.persist(() => heldSignatures(sql, ids)) : new Uint8Array()
      const { fresh, freshIds, copies, ephemeral, rejections } = await pool.check({
        bytes: joined,
        lengths,
        held,
        filter,
      })
      const restricted = fresh && restriction && new Set(await this.persist(async () => restriction.withheld(freshIds)))
      const inserted =
        fresh &&
        (await this.write((bytes * STORED_RATIO * freshIds.length) / lengths.length, (owner) =>
          insertEvents(sql, fresh, relayId, owner, { terms: keeper?.terms, restricted, reader: restriction?.reader }),
        ))
      stored += inserted?.stored ?? 0
      const noted =
        copies.length > 0
          ? await this.write(copies.length * SIGHTING_BYTES, (owner) =>
              insertSightings(sql, relayId, { ids: copies }, owner),
            )
          : undefined
      // Dropped between the two statements, and so fresh after all.
      if (noted?.absent.length) continue

      const { refused: turnedAway = [], barred = [] } = inserted ?? {}
      const refused = new Set(turnedAway.map(({ id }) => id))
      const valid = freshIds.concat(copies).filter((id) => !refused.has(id))
      // One that was dropped between two rounds has been stored twice.
      stored = Math.min(stored, valid.length)
      this.counts.valid += valid.length
      this.counts.stored += stored
      this.counts.rejected += rejections.length
      this.excluded += barred.length
      if (barred.length > 0) onExcluded?.(barred)
      this.ephemeral += ephemeral
      for (const { index, ...rejection } of rejections) onReject?.({ ...rejection, label: labels[index] ?? 0 })
      if (refused.size > 0) onNoRoom?.(turnedAway.map(({ time }) => time))
      return onCommit?.(valid, stored)
    }
  }

  private write<T>(bytes: number, statement: (owner: Owner) => Promise<T>): Promise<T> {
    const { pool, keeper, owner = OPERATOR, signal } = this.options
    const queued = (as: Owner): Promise<T> => pool.write(() => statement(as))
    return this.persist(() => (keeper ? keeper.write(owner, bytes, queued, signal) : queued(owner)))
  }

  /** Every statement here can be repeated safely, so a restart of the database costs only a wait. */
  private async persist<T>(statement: () => Promise<T>): Promise<T> {
    const { signal } = this.options
    for (let attempt = 0; ; attempt++) {
      signal?.throwIfAborted()
      try {
        return await statement()
      } catch (error) {
        // A full disk is the keeper's to deal with, and would not pass in these few seconds.
        const isPassing = (isOutage(error) && !isDiskFull(error)) || DEADLOCK.test(codeOf(error) ?? '')
        if (attempt >= RETRIES || !isPassing) throw error
        await pause(backoff(attempt, 250, 8000), signal)
      }
    }
  }
}
