import { type Selection, selectionOf } from '../../nostr/selection.js'
import { clip, type Span, subtract } from '../../nostr/spans.js'
import { COMMON_KINDS, KNOWN_KINDS } from '../../relay-client/read/kinds.js'
import { DAY, HOUR, MINUTE, now } from '../../runtime/clock.js'
import { coverageOf, type FilterCoverage } from '../../store/archive/coverage.js'
import { FRESH, LOOP } from '../../store/archive/owner.js'
import { archiveRelayId } from '../../store/archive/provenance.js'
import {
  addFresh,
  countSightings,
  endBackfillTurn,
  endRecentTurn,
  type LateState,
  turnState,
} from '../../store/archive/turns.js'
import { GAVE_WAY } from './host-turns.js'
import { coveredUnder, dueSpans, reachedUnder, unconfirmedUnder, waitAfter } from './ledger.js'
import { findLate } from './look-back.js'
import { overrideFor } from './sources.js'
import { type Order, type Reading, type SyncResources, type SyncResult, SyncRun } from './sync-run.js'

/** A turn ends after the page that passes these, and leaves the rest to backfill. A first one takes the newest page. */
const ENOUGH = { first: 200, events: 20_000, ms: 60_000 }
/** In a small archive a turn at backfill brings fewer: one for so many bytes, which is about half a percent of it. */
const BYTES_FOR_ONE = 500_000
/** A turn at backfill that has brought this many also ends where the age of the events has doubled. */
const SOME_EVENTS = 100
/** Clocks differ, and an event takes a moment to spread. */
const OVERLAP = MINUTE
/** Asking for every kind takes a few hundred kilobytes, so an idle relay is asked daily only for those that are known. */
const SWEEP = { every: DAY, whenIdle: 30 * DAY }

/** What a relay that must be read by kind is asked for between two sweeps, and followed under. */
export const commonOnly = (selection: Selection): Selection => selectionOf({ kinds: COMMON_KINDS, ...selection })

interface Signals {
  signal: AbortSignal
  giveWay: AbortSignal
}

/** One turn of the loop on a relay whose host it holds. */
export class Turn {
  private readonly at = now()
  private readonly selection: Selection
  private readonly wanted: Span
  private relayId = 0
  private known: FilterCoverage[] = []
  private unwanted: Span[] = []

  constructor(
    private readonly resources: SyncResources,
    private readonly url: string,
    private readonly signals: Signals,
  ) {
    const { filter, time_range } = resources.context.config.synchronizer
    this.selection = selectionOf(filter)
    this.wanted = { since: Math.min(this.at, time_range.default_start), until: this.at }
  }

  /** Brings the relay up to the present, and then looks for late events. */
  async recent(): Promise<SyncResult> {
    const { config, db } = this.resources.context
    const { interval, time_range } = config.synchronizer
    await this.load()
    const { late, failures } = await turnState(db.sql, this.relayId)
    const isFirst = reachedUnder(this.known, this.selection, this.wanted, this.at) === undefined
    const result = await (!time_range.use_relay_state
      ? this.run({ spans: this.due(this.selection, 0) })
      : late.byKind && !isFirst
        ? this.readByKind(late, late.byKind)
        : this.readRecent(late, isFirst))
    // What a first turn brings may be old, but shows that there is something to follow.
    await addFresh(db.sql, this.relayId, isFirst ? Math.min(1, result.stored) : result.stored)
    const least = result.halt?.restSeconds
    await endRecentTurn(db.sql, this.relayId, {
      late,
      failures: least === undefined ? 0 : failures + 1,
      // After one failure it is still due in the next cycle.
      rest: least === undefined ? 0 : Math.max(least, waitAfter(failures, interval) - interval),
      backfillAt: await this.nextBackfill(),
    })
    return result
  }

  /** Reads some of the newest seconds that are missing; failing those, some that only an empty page vouched for. */
  async backfill(): Promise<SyncResult> {
    const { config, db } = this.resources.context
    await this.load()
    const missing = this.missing()
    const spans = missing.length > 0 ? missing : this.unconfirmed()
    const age = Math.max(HOUR, this.at - (spans[0]?.until ?? 0))
    const fitting = (config.storage.max_size ?? Number.POSITIVE_INFINITY) / BYTES_FOR_ONE
    const isLong = this.budget(Math.min(ENOUGH.events, Math.max(SOME_EVENTS, fitting)))
    const isEnough: Order['isEnough'] = (taken, oldest) =>
      isLong(taken) || (taken >= SOME_EVENTS && this.at - oldest > 2 * age)
    const result = await this.run({ spans, isEnough, work: 'old' })
    const { halt, covered, missed } = result
    const isStuck = halt?.restSeconds !== undefined || covered.length + missed.length === 0
    const rest =
      halt?.message === GAVE_WAY || !isStuck ? 0 : Math.max(halt?.restSeconds ?? 0, config.synchronizer.interval)
    await endBackfillTurn(db.sql, this.relayId, await this.nextBackfill(), spans.length > 0 ? rest : 0)
    return result
  }

  private readRecent(late: LateState, isFirst: boolean): Promise<SyncResult> {
    const { context, traffic } = this.resources
    const { interval, time_range } = context.config.synchronizer
    const { lookback_seconds: lookback } = time_range
    const overlap = Math.min(OVERLAP, lookback, Math.floor(interval / 15))
    const spans = this.due(this.selection, overlap).slice(0, 1)
    const reached = isFirst ? this.at : (spans[0]?.since ?? this.at) - 1
    const covered = subtract(coveredUnder(this.known, this.selection), [...this.unwanted, ...spans])
    const look = {
      coveredIn: (span: Span): Span[] => clip(clip(covered, this.wanted), span).toSorted((a, b) => b.since - a.since),
      seenIn: (span: Span): Promise<number> => countSightings(context.db.sql, this.relayId, span),
      reached,
      at: this.at,
      lookback,
      interval,
    }
    const afterwards = async (reading: Reading): Promise<void> => {
      late.settled ??= reached - lookback
      this.noteByKind(late, reading)
      if (lookback > 0 && !late.byKind)
        await findLate(reading, look, late, (await traffic.refusal('old')) === undefined)
    }
    return this.run({ spans, afterwards, isEnough: this.budget(isFirst ? ENOUGH.first : ENOUGH.events) })
  }

  /** The common kinds in each turn, which also tries whether the relay takes a broad filter by now. */
  private async readByKind(late: LateState, byKind: NonNullable<LateState['byKind']>): Promise<SyncResult> {
    const { lookback_seconds: lookback } = this.resources.context.config.synchronizer.time_range
    const isKnownDue = !byKind.isEmpty && this.at - (byKind.knownAt ?? byKind.sweptAt) >= SWEEP.every
    const selection = isKnownDue ? selectionOf({ kinds: KNOWN_KINDS, ...this.selection }) : commonOnly(this.selection)
    const spans = this.due(selection, isKnownDue ? lookback : Math.min(OVERLAP, lookback)).slice(0, 1)
    const afterwards = async ({ reader, read }: Reading): Promise<void> => {
      if (isKnownDue) byKind.knownAt = this.at
      // An empty relay can show whether it takes a broad filter only once it has an event.
      if (!(await (byKind.isEmpty ? reader.showsAny() : reader.takesBroad()))) return
      late.byKind = undefined
      if (byKind.isEmpty) for (const span of spans) await read(span)
    }
    const isEnough = this.budget(ENOUGH.events)
    const result = await this.run({ selection, afterwards, ...(byKind.isEmpty ? { spans: [] } : { spans, isEnough }) })
    if (result.halt || (byKind.isEmpty && !late.byKind)) return result
    const isIdle = byKind.isEmpty || (result.stored === 0 && !(await this.hasEventsSince(byKind.sweptAt)))
    if (late.byKind && this.at - byKind.sweptAt < (isIdle ? SWEEP.whenIdle : SWEEP.every)) return result
    const more = await (late.byKind ? this.sweep(late) : this.readRecent(late, false))
    return { ...more, stored: result.stored + more.stored, rejected: result.rejected + more.rejected }
  }

  /** Asks for all kinds, in the seconds whose look-back has ended. */
  private sweep(late: LateState): Promise<SyncResult> {
    const { lookback_seconds: lookback } = this.resources.context.config.synchronizer.time_range
    const ended = clip([{ since: (late.settled ?? 0) + 1, until: this.at - lookback }], this.wanted)
    return this.run({
      spans: subtract(ended, this.unwanted).reverse(),
      afterwards: async (reading) => {
        late.settled = Math.max(late.settled ?? 0, this.at - lookback)
        this.noteByKind(late, reading)
      },
    })
  }

  private async hasEventsSince(since: number): Promise<boolean> {
    return (await countSightings(this.resources.context.db.sql, this.relayId, { since, until: this.at })) > 0
  }

  private noteByKind(late: LateState, { reader }: Reading): void {
    if (!reader.hasRead) return
    late.byKind = reader.needsKinds ? { sweptAt: this.at, isEmpty: !reader.hasSeenAny } : undefined
  }

  private budget(events: number): (taken: number) => boolean {
    const until = performance.now() + ENOUGH.ms
    return (taken) => taken >= events || performance.now() > until
  }

  private async load(): Promise<void> {
    const { config, db, archive } = this.resources.context
    this.relayId ||= await archiveRelayId(db.sql, this.url, false)
    this.known = config.synchronizer.time_range.use_relay_state ? await coverageOf(db.sql, this.relayId) : []
    this.unwanted = await archive.unwanted(this.relayId)
  }

  /** Newest first. */
  private due(selection: Selection, lookback: number): Span[] {
    const due = dueSpans(this.known, { selection, wanted: this.wanted, lookback, at: this.at })
    return subtract(due, this.unwanted).sort((a, b) => b.since - a.since)
  }

  /** What is due behind the newest covered second. What lies after that is for the recent turns. */
  private missing(): Span[] {
    const reached = reachedUnder(this.known, this.selection, this.wanted, this.at) ?? 0
    return clip(this.due(this.selection, 0), { since: 0, until: reached - 1 })
  }

  private unconfirmed(): Span[] {
    return subtract(clip(unconfirmedUnder(this.known, this.selection), this.wanted), this.unwanted).reverse()
  }

  private async nextBackfill(): Promise<number | null> {
    await this.load()
    const [newest] = this.missing()
    return newest ? Math.max(1, newest.until) : this.unconfirmed().length > 0 ? 0 : null
  }

  private run(order: Pick<Order, 'spans'> & Partial<Order>): Promise<SyncResult> {
    const { url, relayId, selection, wanted: bounds } = this
    const trusted = overrideFor(this.resources.context.config.synchronizer, url) !== undefined
    const owner = order.work === 'old' ? LOOP : FRESH
    const loops = { trusted, isAnonymous: !trusted, isPrivate: false, owner, work: 'recent' as const }
    return new SyncRun(this.resources, { url, relayId, selection, bounds, ...loops, ...this.signals, ...order }).run()
  }
}
