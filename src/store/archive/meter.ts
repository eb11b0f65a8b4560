import { Gauge, type Registry } from 'prom-client'
import type { Config } from '../../config/schema.js'
import { now } from '../../runtime/clock.js'
import type { Database } from '../database.js'
import {
  diskRefusal,
  isRolling,
  judgeUsage,
  type Marks,
  marksOf,
  pinnedRefusal,
  readUsage,
  sizeRefusal,
  type Usage,
} from './storage.js'

const FRESH_MS = 1000
/** After the database has run out of space, nothing is tried for this long. */
const DISK_FULL_MS = 30_000
const ALL_KEPT =
  'what is never dropped (imports, syncs by hand, storage.keep) fills it; raise it, or set storage.retention'

/** The dates before which events are not kept, by rolling or by `storage.retention`. Null where all are. */
export interface Horizons {
  horizon: number | null
  /** For ranked people's events. Null too while there is no rank. */
  peopleHorizon: number | null
}

/** How full the archive is now, and whether that pauses archiving. */
export class Meter {
  /** The reason, as of the latest reading. */
  paused?: string
  /** Rolling found too little to drop. */
  isStuck = false
  /** The reason for that, if it is the dataset. */
  heldBack?: string
  private reading?: { usage: Promise<Usage>; until: number; bytesSince: number; heldSince: number }
  private diskFullUntil = 0
  private readonly gauges: Record<'paused' | 'horizon' | 'peopleHorizon' | 'used', Gauge>

  constructor(
    private readonly parts: { config: Config; db: Database; metrics: Registry },
    private readonly onChange: (paused: string | undefined) => void,
  ) {
    const gauge = (name: string, help: string): Gauge =>
      new Gauge({ name: `relaysonde_archive_${name}`, help, registers: [parts.metrics] })
    this.gauges = {
      paused: gauge('paused', '1 while a storage limit holds'),
      horizon: gauge('horizon_seconds', 'The date before which ordinary events are not kept; 0 if there is none'),
      peopleHorizon: gauge('people_horizon_seconds', "The same for ranked people's events"),
      used: gauge('used_bytes', 'The room that archived events take, as estimated'),
    }
  }

  /** Measuring asks for the size of every file, so a reading serves for a second, or until much has been written. */
  usage(): Promise<Usage> {
    const much = (this.parts.config.storage.max_size ?? Number.POSITIVE_INFINITY) / 500
    if (!this.reading || performance.now() > this.reading.until || this.bytesSince + this.reading.heldSince > much) {
      this.reading = { usage: this.measure(), until: performance.now() + FRESH_MS, bytesSince: 0, heldSince: 0 }
    }
    return this.reading.usage
  }

  freshUsage(): Promise<Usage> {
    this.reading = undefined
    return this.usage()
  }

  /** What this process has written since the latest reading. */
  get bytesSince(): number {
    return this.reading?.bytesSince ?? 0
  }

  noteWritten(bytes: number): void {
    if (this.reading) this.reading.bytesSince += bytes
  }

  /** For a customer's write. It moves the marks along with the room in use, and so counts only toward a new reading. */
  noteHeld(bytes: number): void {
    if (this.reading) this.reading.heldSince += bytes
  }

  noteDiskFull(): string {
    const reason = "archiving is paused: the database's disk is full"
    this.diskFullUntil = performance.now() + DISK_FULL_MS
    this.notePause(reason)
    return reason
  }

  isOutOfDisk(usage: Usage): boolean {
    return performance.now() < this.diskFullUntil || diskRefusal(usage) !== undefined
  }

  /** Undefined unless it rolls. A `max_size` that leaves no room at all is a mistake, and empties nothing. */
  marks(usage: Usage): Marks | undefined {
    const { storage } = this.parts.config
    const maxSize = storage.max_size ?? 0
    return maxSize > usage.otherBytes && isRolling(storage, usage) ? marksOf(usage, maxSize) : undefined
  }

  horizons({ horizon, peopleHorizon, hasTiers }: Usage): Horizons {
    const { retention } = this.parts.config.storage
    const retained = (date: number | null): number | null =>
      retention === null ? date : Math.max(date ?? 0, now() - retention)
    return { horizon: retained(horizon), peopleHorizon: hasTiers ? retained(peopleHorizon) : null }
  }

  private async measure(): Promise<Usage> {
    const { config, db } = this.parts
    const { max_size } = config.storage
    const usage = await readUsage(db.sql, config)
    const remedy = isRolling(config.storage, usage) ? 'raise it' : undefined
    const stuck = this.isStuck ? sizeRefusal(max_size, this.heldBack ?? ALL_KEPT) : undefined
    const marks = this.marks(usage)
    const reached = marks ? stuck : judgeUsage({ ...usage, freeBytes: undefined }, max_size, remedy)
    const full = pinnedRefusal(usage, max_size, marks) ?? reached
    if ((full === undefined) !== (usage.pausedAtBytes === null)) {
      usage.pausedAtBytes = full === undefined ? null : usage.usedBytes
      await db.sql`update archive_state set paused_at_bytes = ${usage.pausedAtBytes}`
    }
    if (usage.heldBytes > usage.mostHeldBytes * 1.05) {
      await db.sql`update archive_state set most_held_bytes = greatest(most_held_bytes, ${usage.heldBytes})`
    }
    if (performance.now() >= this.diskFullUntil) this.notePause(diskRefusal(usage) ?? full)
    const { horizon, peopleHorizon } = this.horizons(usage)
    this.gauges.horizon.set(horizon ?? 0)
    this.gauges.peopleHorizon.set(peopleHorizon ?? 0)
    this.gauges.used.set(usage.usedBytes)
    return usage
  }

  private notePause(reason: string | undefined): void {
    if (reason === this.paused) return
    this.paused = reason
    this.gauges.paused.set(reason === undefined ? 0 : 1)
    this.onChange(reason)
  }
}
