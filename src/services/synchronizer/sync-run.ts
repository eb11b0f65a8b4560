import type { Context } from '../../context.js'
import { type Selection, selectionOf } from '../../nostr/selection.js'
import { type Span, secondsIn, subtract } from '../../nostr/spans.js'
import { Halt } from '../../relay-client/halt.js'
import type { Reader } from '../../relay-client/read/reader.js'
import type { Relay } from '../../relay-client/relay.js'
import { now, within } from '../../runtime/clock.js'
import { codeOf } from '../../runtime/problem.js'
import { abortable, sharedController } from '../../runtime/signals.js'
import type { Sync } from '../../shapes/sync-report.js'
import { updateCoverage } from '../../store/archive/coverage.js'
import type { Restriction } from '../../store/archive/ingest.js'
import type { Owner } from '../../store/archive/owner.js'
import { archiveRelayId, type Compared, isListed } from '../../store/archive/provenance.js'
import { reviewSightings } from '../../store/archive/sightings.js'
import type { VerifierPool } from '../../verifier/verifier-pool.js'
import { ArchiveSink, type ArchiveSinkOptions, requireRoom } from './archive-sink.js'
import { applyFindings, type Findings, findingsOf } from './ledger.js'
import type { SyncMetrics } from './metrics.js'
import { overrideFor, relayFor, timeoutsFor } from './sources.js'
import { StrangersView } from './strangers-view.js'
import type { Traffic, Work } from './traffic.js'

const CHECKPOINT_MS = 1000
const DISK_FULL = '53100'

export interface Progress {
  found: number
  stored: number
  rejected: number
  /** The share of the seconds asked for that is done, from 0 to 1. Events are seldom spread evenly over them. */
  fraction: number
}

/** A sync that is under way, for reading on after its spans. */
export interface Reading {
  reader: Reader
  read(span: Span): Promise<void>
  /** On the wire so far. */
  readonly bytes: number
  /** Commits what has come, and says how many events were new so far. */
  stored(): Promise<number>
}

export interface Order {
  url: string
  /** The operator named this relay. */
  trusted: boolean
  /** Log in with a key of no worth, and not with the bot's. */
  isAnonymous: boolean
  /** Its row in `archive_relays`, for a relay whose gaps are recorded even if it cannot be reached. */
  relayId?: number
  /** Nothing is recorded of what was asked, only of the events that came. */
  isPrivate: boolean
  isPubliclyNamed?: boolean
  /** Its coverage is the caller's to keep, and it withdraws no sighting. */
  isOffRecord?: boolean
  owner: Owner
  selection: Selection
  /** Disjoint, in the order in which to read them. */
  spans: Span[]
  /** Events outside these seconds are rejected. By default those from the first span to the last. */
  bounds?: Span
  /** Has the spans read newest first. Once it is true, what is left is dropped from them, and is no gap. */
  isEnough?(taken: number, oldestCovered: number): boolean
  afterwards?(reading: Reading): Promise<void>
  /** For the loop: how it counts against `synchronizer.max_daily_download`. */
  work?: Work
  found?: ArchiveSinkOptions['found']
  onProgress?(progress: Progress): void
  /** Of the relay's time limit, by this job's earlier turns. */
  spentMs?: number
  /** Makes the sync throw. */
  signal: AbortSignal
  /** Aborts with a Halt, to end the sync in good order. */
  giveWay?: AbortSignal
}

export interface SyncResult extends Findings {
  stored: number
  rejected: number
  excluded?: number
  method: Sync['method']
  halt?: Halt
}

/** What all syncs of a process share. */
export interface SyncResources {
  context: Context
  pool: VerifierPool
  metrics: SyncMetrics
  traffic: Traffic
}

/** One reading of a relay into the archive: the way that the loop, jobs and the command all take. */
export class SyncRun {
  private readonly startedAt = now()
  private readonly startedMs = Date.now()
  private readonly stopping = sharedController()
  private readonly timeouts: { request: number; relay: number }
  private readonly relay: Relay
  private relayId?: number
  private sink?: ArchiveSink
  private reader?: Reader
  private strangers?: StrangersView
  private asked: Span[]

  constructor(
    private readonly resources: SyncResources,
    private readonly order: Order,
  ) {
    this.asked = order.spans
    this.timeouts = timeoutsFor(resources.context.config.synchronizer, order.url)
    this.relay = relayFor(resources.context, order, this.stopping.signal)
  }

  /** The caller holds the host's turn. */
  async run(): Promise<SyncResult> {
    const { metrics, traffic } = this.resources
    const { signal, giveWay } = this.order
    const follow = (): void => this.stop(signal.aborted ? signal.reason : giveWay?.reason)
    for (const parent of [signal, giveWay]) parent?.addEventListener('abort', follow)
    if (signal.aborted || giveWay?.aborted) follow()
    const { relay: limit } = this.timeouts
    const timer = setTimeout(
      () => this.stop(new Halt(`stopped at the time limit of ${limit} s for one relay`)),
      limit * 1000 - (this.order.spentMs ?? 0),
    )
    metrics.running.inc()
    const checkpoints = this.keepCheckpoints()
    try {
      await traffic.during(this.relay.session, () => abortable(this.read(), signal)).catch((error) => this.stop(error))
      return await abortable(this.finish(checkpoints), signal)
    } catch (error) {
      // So that a restart goes on from here. If the database is what failed, the last checkpoint stands.
      await within(1000, checkpoints.then(() => this.checkpoint()).catch(this.reportUnsaved))
      throw error
    } finally {
      clearTimeout(timer)
      this.strangers?.close()
      for (const parent of [signal, giveWay]) parent?.removeEventListener('abort', follow)
      metrics.running.dec()
    }
  }

  /** Only the first reason counts. */
  private stop(reason: unknown): void {
    this.stopping.abort(codeOf(reason) === DISK_FULL ? new Halt(this.resources.context.archive.noteDiskFull()) : reason)
  }

  private async read(): Promise<void> {
    const { context } = this.resources
    const { url, isPrivate, selection, spans, isEnough, afterwards } = this.order
    const { session } = this.relay
    if (spans.length === 0 && !afterwards) return
    await this.checkRoom()
    await session.connect()
    // Only now, so that names which lead nowhere leave no row.
    this.relayId = await archiveRelayId(context.db.sql, url, isPrivate)
    const sink = this.openSink(this.relayId, await this.restriction(this.relayId))
    const reader = this.relay.reader({ ...selection }, sink, {
      limit: context.config.synchronizer.filter.limit,
      isFrugal: this.order.work === 'recent',
    })
    this.reader = reader
    for (const [index, span] of spans.entries()) {
      const left = await reader.read(span, isEnough && ((oldest) => isEnough(sink.taken, oldest)))
      if (left.length === 0 && !isEnough?.(sink.taken, span.since)) continue
      this.asked = subtract(spans.slice(0, index + 1), left)
      break
    }
    await afterwards?.({
      reader,
      read: async (span) => {
        this.asked = [...subtract(this.asked, [span]), span]
        await reader.read(span)
      },
      get bytes() {
        return session.bytes
      },
      stored: () => sink.settle().then(() => sink.stored),
    })
  }

  private async checkRoom(): Promise<void> {
    const { context, traffic } = this.resources
    const { owner, work } = this.order
    await requireRoom(context.archive, owner)
    const refusal = work && (await traffic.refusal(work))
    if (refusal) throw new Halt(refusal)
  }

  /** Undefined where all that comes is what a listed relay offers to strangers. */
  private async restriction(relayId: number): Promise<Restriction | undefined> {
    const { context } = this.resources
    const { url, trusted, isAnonymous, isPrivate, isPubliclyNamed, owner, signal } = this.order
    if (!isAnonymous) {
      this.strangers = new StrangersView(context, { url, relayId, session: this.relay.session }, signal)
      return this.strangers
    }
    if (!isPrivate || trusted || isPubliclyNamed || (await isListed(context.db.sql, url))) return undefined
    return { withheld: (ids) => ids, reader: owner.type === 'customer' ? owner.pubkey : undefined }
  }

  private get compared(): Compared {
    return { restricted: !this.order.isAnonymous, passedOver: this.order.owner.type === 'loop' }
  }

  private openSink(relayId: number, restriction?: Restriction): ArchiveSink {
    const { context, pool, metrics } = this.resources
    const { owner, selection, spans, bounds, found, signal } = this.order
    const hull = bounds ?? {
      since: Math.min(...spans.map(({ since }) => since)),
      until: Math.max(...spans.map(({ until }) => until)),
    }
    this.sink = new ArchiveSink({
      sql: context.db.sql,
      pool,
      keeper: context.archive,
      owner,
      relayId,
      restriction,
      also: this.compared,
      filter: { ...selection, ...hull },
      found,
      signal,
      checkRoom: () => this.checkRoom(),
      stop: (reason) => this.stop(reason),
      onReject: (cause) => metrics.rejections.inc({ cause }),
      onCommit: (stored, valid) => {
        metrics.countEvents(stored, valid)
        this.reportProgress()
      },
    })
    return this.sink
  }

  private async finish(checkpoints: Promise<void>): Promise<SyncResult> {
    const { sink, stopping } = this
    const method = this.reader?.method ?? 'windows'
    this.relay.close()
    await sink?.settle().catch((error) => this.stop(error))
    const reason: unknown = stopping.signal.reason
    stopping.abort()
    if (reason !== undefined && !(reason instanceof Halt)) throw reason
    await checkpoints
    const findings = this.findings(reason?.message)
    // What backfill did not get to was never asked of the relay, and is no gap in it.
    await this.save(
      this.order.work === 'old' && reason?.restSeconds === undefined ? { ...findings, unread: [] } : findings,
    )
      .then(() => this.review(findings.covered))
      .catch((error) => (codeOf(error) === DISK_FULL ? undefined : Promise.reject(error)))
    const isComplete = findings.missed.length + findings.unread.length === 0
    this.resources.metrics.syncs.inc({ method, outcome: isComplete ? 'complete' : 'gaps' })
    const counts = { stored: sink?.stored ?? 0, rejected: sink?.rejected ?? 0, excluded: sink?.excluded.confirmed }
    return { ...findings, ...counts, method, halt: reason }
  }

  private findings(haltReason?: string): Findings {
    return findingsOf(this.asked, this.sink?.covered ?? [], this.sink?.gaps ?? [], haltReason)
  }

  private reportProgress(): void {
    const { onProgress, found, spans, signal } = this.order
    if (!onProgress || !this.sink || signal.aborted) return
    const { stored, rejected, covered } = this.sink
    onProgress({
      found: found?.ids.confirmed ?? stored,
      stored,
      rejected,
      fraction: secondsIn(covered) / secondsIn(spans),
    })
  }

  /** Resolves when the sync has stopped. */
  private keepCheckpoints(): Promise<void> {
    let saved = 0
    const step = async (): Promise<void> => {
      const seconds = secondsIn(this.sink?.covered ?? [])
      if (seconds !== saved) await this.checkpoint()
      saved = seconds
    }
    const plan = { name: 'saving a checkpoint', everyMs: CHECKPOINT_MS, firstAfterMs: CHECKPOINT_MS, step }
    return this.resources.context.supervisor.begin('synchronizer').loop(plan, this.stopping.signal).done
  }

  private readonly reportUnsaved = (error: unknown): void =>
    void this.resources.context.supervisor.report('synchronizer', 'saving a checkpoint', error)

  private checkpoint(): Promise<void> {
    return this.save({ covered: this.findings().covered, missed: [], unread: [] })
  }

  /** False if what this sync saw of the relay is not to go on record. */
  private get isRecorded(): boolean {
    const { url, isAnonymous, isPrivate, isOffRecord } = this.order
    // The loop reads such a relay with the bot's key, and must not skip what a stranger was not shown.
    const isOverridden = overrideFor(this.resources.context.config.synchronizer, url) !== undefined
    return !isPrivate && !isOffRecord && !(isAnonymous && this.relay.session.wasChallenged && isOverridden)
  }

  private async save(findings: Findings): Promise<void> {
    const { db, config } = this.resources.context
    const { selection: filter, relayId = this.relayId } = this.order
    if (relayId === undefined || !this.isRecorded) return
    const { filter: loopFilter, interval } = config.synchronizer
    const which = { relayId, filter, kept: selectionOf(loopFilter), startedMs: this.startedMs, read: findings.covered }
    await updateCoverage(db.sql, which, (before, dropped) =>
      applyFindings(before, { ...findings, covered: subtract(findings.covered, dropped) }, this.startedAt, interval),
    )
  }

  private async review(whole: Span[]): Promise<void> {
    const { relayId, sink, startedMs } = this
    if (relayId === undefined || !sink || !this.isRecorded) return
    const { selection: filter, owner, isAnonymous } = this.order
    const mayHide = isAnonymous && this.relay.session.wasChallenged
    const verdict = sink.confirmations.verdict(owner)
    await reviewSightings(this.resources.context.db.sql, {
      relayId,
      filter,
      startedMs,
      whole,
      mayHide,
      also: this.compared,
      ...verdict,
    })
  }
}
