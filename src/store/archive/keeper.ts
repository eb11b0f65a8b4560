import pLimit from 'p-limit'
import { Counter, type Registry } from 'prom-client'
import { type Place, placeName, readPlace } from '../../config/dataset-place.js'
import type { Config } from '../../config/schema.js'
import { type Span, unite } from '../../nostr/spans.js'
import type { Background } from '../../runtime/background.js'
import { now, pause } from '../../runtime/clock.js'
import { type Component, type Enabling, type Health, ONCE, type ReportsHealth } from '../../runtime/component.js'
import type { Logger } from '../../runtime/log.js'
import { AT_ONCE } from '../../runtime/loop.js'
import { abortable, finishBy } from '../../runtime/signals.js'
import type { Supervisor } from '../../runtime/supervisor.js'
import type { Cluster } from '../cluster/cluster.js'
import type { Database } from '../database.js'
import { holdFor } from '../dataset/hold.js'
import { type Terms, termsOf } from '../erasure/terms.js'
import type { Reserve } from '../shares/reserve.js'
import { countSome } from './days.js'
import { type Horizons, Meter } from './meter.js'
import type { Customer, Owner } from './owner.js'
import { insertSightings, unwantedSpans } from './provenance.js'
import { rebuildSparseIndexes } from './reindex.js'
import { roll } from './rolling.js'
import { diskRefusal, isRolling, judgeUsage, noteOwnBytes, pausedShare, pinnedRefusal, type Usage } from './storage.js'
import { applyRetention, forgetHorizon, releaseKept, trimVersions, vacuum } from './upkeep.js'

const TIDYING = 'tidying the archive'
const TIDY_EVERY_MS = 60_000
const COUNT_EVERY_MS = 30_000
/** So that counting a whole archive after an upgrade leaves the database to others. */
const COUNT_REST_MS = 200
/** Between two looks at whether another process has made room. */
const WAIT_MS = 1000
/** Less is no room for a job. */
const LEAST_ROOM = 20_000
const LEAST_WASTE = 100_000
/** Of `max_size`: so much of new events may be stored ahead of the room that is being made for them. */
const ADVANCE = 0.01
/** After this long, no further index is rebuilt while a writer waits. */
const REBUILD_MS = 5000
/** With this many times the room that there was, what was dropped is worth fetching again. */
const RAISED = 1.25
/** A search that found nothing to drop has read the whole archive, and is repeated after this many times as long. */
const STUCK_REST = 10
const UPGRADED =
  'an earlier version made this database, so nothing is dropped and archiving pauses at storage.max_size; ' +
  'set storage.when_full to roll to drop the oldest events instead, or to pause'

interface Parts {
  config: Config
  log: Logger
  metrics: Registry
  supervisor: Supervisor
  db: Database
  cluster: Cluster
  reserve: Reserve
}

/** Keeps the archive within its room, and says for whom there is any. Its questions are answered while it is disabled too. */
export class ArchiveKeeper implements Component, ReportsHealth {
  private readonly log: Logger
  private readonly meter: Meter
  private readonly removed: Counter<'cause'>
  private background: Background
  private tidying?: Promise<number | undefined>
  private readonly gate = pLimit(1)
  /** Of the writes under way, and of the one that waits for room. */
  private comingBytes = 0
  /** Of new events that have not waited for room, since a write last did. */
  private advancedBytes = 0
  /** A search that found too little to drop is not repeated before this. */
  private restUntil = 0
  /** By a command, which gives the reason for a pause itself. */
  private isBorrowed = false

  constructor(private readonly parts: Parts) {
    this.log = parts.log.child({ component: 'storage' })
    this.background = parts.supervisor.begin('storage')
    this.meter = new Meter(parts, (paused) => {
      if (this.isBorrowed) return
      if (paused === undefined) this.log.info('archiving goes on')
      else this.log.warn(paused)
    })
    const registers = [parts.metrics]
    const help = 'Events that this process removed, by cause'
    this.removed = new Counter({ name: 'relaysonde_archive_removed_total', help, labelNames: ['cause'], registers })
  }

  async enable({ argument }: Enabling): Promise<void> {
    this.background = this.parts.supervisor.begin('storage')
    this.isBorrowed = argument === ONCE
    if (this.isBorrowed) return
    const { when_full, max_size } = this.parts.config.storage
    if ((await this.meter.usage()).isUpgraded && when_full === 'auto' && max_size !== null) this.log.warn(UPGRADED)
    this.background.loop({
      name: TIDYING,
      everyMs: TIDY_EVERY_MS,
      step: async (signal) => {
        await noteOwnBytes(this.parts.db.sql)
        await this.tidy(signal)
      },
    })
    this.background.loop({
      name: 'counting events by day',
      everyMs: COUNT_EVERY_MS,
      restMs: COUNT_REST_MS,
      step: async () => ((await countSome(this.parts.db.sql)) ? AT_ONCE : undefined),
    })
  }

  async disable(deadline?: AbortSignal): Promise<void> {
    await this.background.stop(deadline)
    await finishBy(deadline, Promise.allSettled([this.tidying]))
  }

  get terms(): Terms {
    return termsOf(this.parts.config)
  }

  /** Where events are written before they are dropped. */
  get datasetPlace(): Place | undefined {
    return readPlace(this.parts.config.dataset.to ?? '')
  }

  health(): Health {
    const { paused } = this.meter
    return paused === undefined ? { status: 'ok' } : { status: 'degraded', detail: paused }
  }

  /** Why nothing new can be stored for an owner now, if that is so. What the archive has can always be kept for a job. */
  async refusal(owner: Owner): Promise<string | undefined> {
    const usage = await this.meter.usage()
    if (owner.type !== 'customer') {
      // The operator may fill what rolling leaves free.
      const isForLoop = owner.type === 'loop' || usage.isPinned || this.meter.isOutOfDisk(usage)
      return isForLoop || judgeUsage(usage, this.parts.config.storage.max_size) ? this.meter.paused : undefined
    }
    const { own, share = Number.POSITIVE_INFINITY } = await this.shareFor(owner, usage)
    if (share - own >= LEAST_ROOM) return undefined
    if (diskRefusal(usage)) return 'the archive has no room for more events; ask again later'
    return this.parts.reserve.limitMet(own > 0 ? 'share' : 'reserve').message
  }

  /** Runs a write that will take about `bytes`, once there is room for it. A customer is given their present share. */
  async write<T>(
    owner: Owner,
    bytes: number,
    statement: (owner: Owner) => Promise<T>,
    signal?: AbortSignal,
  ): Promise<T> {
    if (owner.type === 'customer') {
      // Jobs have a reserve: they wait neither for room nor behind those who do, and none is made for them.
      const { share } = await this.shareFor(owner, await this.meter.usage())
      return statement({ ...owner, share }).finally(() => this.meter.noteHeld(bytes))
    }
    const mayAdvance = this.advancedBytes + bytes <= ADVANCE * (this.parts.config.storage.max_size ?? 0)
    const isAdvanced = owner.type === 'loop' && owner.isFresh && mayAdvance
    if (isAdvanced) this.advancedBytes += bytes
    let counted = 0
    const enter = async (mayWait: boolean): Promise<void> => {
      counted = bytes
      this.comingBytes += counted
      await this.makeRoom(mayWait, signal)
      if (mayWait) this.advancedBytes = 0
    }
    try {
      await (isAdvanced ? enter(false) : this.gate(enter, true))
      return await statement(owner)
    } finally {
      this.comingBytes -= counted
      this.meter.noteWritten(counted)
    }
  }

  /** Keeps up to a few thousand archived events for an owner. Says for how many a customer's share has no room. */
  async keep(ids: string[], owner: Owner): Promise<number> {
    const noted = await this.write(owner, 0, (as) => insertSightings(this.parts.db.sql, undefined, { ids }, as))
    return noted.refused.length
  }

  async horizons(): Promise<Horizons> {
    return this.meter.horizons(await this.meter.usage())
  }

  /** The date from which everyone's events are kept. */
  async horizon(): Promise<number | null> {
    return (await this.horizons()).horizon
  }

  /** The seconds that the loop should not fetch from a relay, since their events would only be dropped again. */
  async unwanted(relayId: number): Promise<Span[]> {
    const horizon = await this.horizon()
    const behind = horizon ? [{ since: 0, until: horizon - 1 }] : []
    return unite([...behind, ...(await unwantedSpans(this.parts.db.sql, relayId))])
  }

  /** For a database on another machine, a failed write is the only sign. Returns the reason to give. */
  noteDiskFull(): string {
    return this.meter.noteDiskFull()
  }

  /** Ends a pause that the dataset caused, without waiting for the next pass. */
  noteDatasetWritten(): void {
    if (this.meter.isStuck && this.meter.heldBack)
      void this.background.spawn(TIDYING, this.tidy(this.background.signal))
  }

  /** One pass of retention, rolling and vacuum, after any that is under way here. Says how many events it removed. */
  async tidy(signal: AbortSignal): Promise<number> {
    // Whoever began that one is told if it fails.
    await Promise.allSettled([this.tidying])
    return (await abortable(this.tidyOnce(), signal)) ?? 0
  }

  /** Rolling begins in the background, and holds writers up only if they outrun it. */
  private async makeRoom(mayWait: boolean, signal: AbortSignal = this.background.signal): Promise<void> {
    // A pass that was under way may have looked before this write was counted.
    for (let passes = 0; passes < 2; ) {
      const usage = await this.meter.usage()
      const marks = this.meter.isStuck ? undefined : this.meter.marks(usage)
      const used = usage.usedBytes + this.meter.bytesSince + this.comingBytes
      const isTight = marks && used + usage.deadBytes > marks.ceiling
      if (!marks || (used <= marks.limit && !isTight)) return
      const tidying = this.tidyOnce()
      if (!isTight || !mayWait) return void this.background.spawn(TIDYING, tidying)
      if ((await abortable(tidying, signal)) !== undefined) passes++
      else await pause(WAIT_MS, signal)
    }
  }

  /** Resolves to undefined if another process is at it. */
  private tidyOnce(): Promise<number | undefined> {
    this.tidying ??= this.parts.cluster
      .withLease('storage', this.background.signal, (signal) => abortable(this.pass(signal), signal))
      .then(async (removed) => {
        await this.meter.freshUsage()
        return removed
      })
      .finally(() => {
        this.tidying = undefined
      })
    return this.tidying
  }

  private async pass(signal: AbortSignal): Promise<number> {
    const { sql } = this.parts.db
    const { storage } = this.parts.config
    const keptAuthors = storage.keep.authors
    const counts = { retention: 0, versions: 0, room: 0 }
    // A command may be the first to run with this setting.
    if (this.datasetPlace) await holdFor(sql, placeName(this.datasetPlace))
    await releaseKept(sql, signal)
    if (storage.retention !== null) counts.retention = await applyRetention(sql, now() - storage.retention, signal)
    if (isRolling(storage, await this.meter.usage())) counts.versions = await trimVersions(sql, keptAuthors, signal)

    counts.room = await this.rollIfFull(signal)
    const usage = await this.meter.freshUsage()
    if (usage.deadBytes > 0.01 * usage.usedBytes && (await vacuum(sql, usage.deadBytes, signal))) {
      // The room is made by now, so no write should fail over this, nor wait long for it.
      const until = performance.now() + REBUILD_MS
      const hasTime = (): boolean => this.gate.activeCount === 0 || performance.now() < until
      const leastWaste = Math.max(LEAST_WASTE, 0.003 * usage.usedBytes)
      await rebuildSparseIndexes(sql, leastWaste, hasTime, signal).catch((error) =>
        this.background.report('rebuilding an index', error),
      )
    }

    for (const [cause, count] of Object.entries(counts)) this.removed.inc({ cause }, count)
    const total = counts.retention + counts.versions + counts.room
    if (total > 0)
      this.log[counts.room > 0 ? 'info' : 'debug']({ counts, ...this.meter.horizons(usage) }, 'removed events')
    return total
  }

  private async rollIfFull(signal: AbortSignal): Promise<number> {
    const { sql } = this.parts.db
    const { max_size, keep } = this.parts.config.storage
    const usage = await this.meter.freshUsage()
    const room = (max_size ?? Number.POSITIVE_INFINITY) - usage.otherBytes
    if (usage.rolledWithin !== null && room > RAISED * usage.rolledWithin) await forgetHorizon(sql)
    const marks = this.meter.marks(usage)
    const usedBytes = usage.usedBytes + this.comingBytes
    const startedAt = performance.now()
    if (!marks || usedBytes <= marks.limit) {
      this.meter.isStuck = false
      return 0
    }
    if (this.meter.isStuck && startedAt < this.restUntil) return 0
    if (pinnedRefusal(usage, max_size, marks)) return 0
    const { heldBytes, horizon, hasTiers } = usage
    const state = { usedBytes, comingBytes: usedBytes - usage.usedBytes, heldBytes, horizon, hasTiers }
    const { events, isEnough, heldBack } = await roll(sql, { ...marks, ...state, keptAuthors: keep.authors }, signal)
    this.meter.heldBack = heldBack
    this.meter.isStuck = !isEnough && (await this.meter.freshUsage()).usedBytes > marks.limit
    this.restUntil = heldBack ? 0 : startedAt + STUCK_REST * (performance.now() - startedAt)
    return events
  }

  /** Both count events alone: what else a customer has left in the reserve is taken off their share. */
  private async shareFor({ pubkey }: Customer, usage: Usage): Promise<{ own: number; share?: number }> {
    const { reserve } = this.parts
    const { own, held, share } = await reserve.shareFor(pubkey)
    // A write that failed a moment ago holds only the loop: the job's own row has been stored since.
    if (diskRefusal(usage)) return { own: held, share: 0 }
    if (share === undefined) return { own: held }
    return { own: held, share: Math.min(share - (own - held), pausedShare(held, usage, reserve.size ?? 0)) }
  }
}
