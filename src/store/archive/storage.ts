// How full the archive is. Files do not shrink when rows are removed, so the room in use is counted apart from them.
import { statfs } from 'node:fs/promises'
import type { Config } from '../../config/schema.js'
import type { Sql } from '../database.js'
import { ARCHIVE_TABLES } from './removal.js'

const MIN_FREE_BYTES = 500e6
/** While freed room is being filled again, the files may be this much over. */
const REFILL_SLACK = 1.05
const RESERVE_SHARE = 0.1
const MIN_RESERVE = 2e6

export interface Usage {
  /** The whole database on disk. */
  bytes: number
  /** Of those, what is not the archive's: the catalog, checks, jobs. */
  otherBytes: number
  /** The estimate of what the archive's rows take. */
  usedBytes: number
  /** Freed, but of no use until a vacuum. */
  deadBytes: number
  /** Whether events were ever removed. */
  hasShrunk: boolean
  /** Whether clearly less is in use than the files once held. */
  hasFreedRoom?: boolean
  /** Unknown for a database that may be on another machine. */
  freeBytes?: number
  /** What was in use when archiving paused, while it is paused. */
  pausedAtBytes: number | null
  /** The room that there was when the archive last rolled. */
  rolledWithin: number | null
  horizon: number | null
  /** An earlier version made the database. */
  isUpgraded: boolean
}

const sizeText = (bytes: number): string =>
  bytes < 1e9 ? `${Math.round(bytes / 1e6)} MB` : `${(bytes / 1e9).toFixed(1)} GB`

export async function readUsage(sql: Sql, config: Config): Promise<Usage> {
  const disk = config.database.url === null ? await statfs(config.data_dir) : undefined
  // A crash makes PostgreSQL forget where its files have room, until the next vacuum. It clears the count of vacuums too.
  const isForgotten = sql`current_setting('track_counts')::boolean and pg_stat_get_vacuum_count('events'::regclass) = 0`
  const [usage] = await sql<[Usage]>`
    select files as bytes, s.bytes as "usedBytes", most_bytes > 0 as "hasShrunk",
      greatest(dead_bytes, case when ${isForgotten} then most_bytes - s.bytes end) as "deadBytes",
      s.bytes < 0.95 * most_bytes as "hasFreedRoom", paused_at_bytes as "pausedAtBytes", rolled_within as "rolledWithin",
      horizon, upgraded as "isUpgraded",
      files - (select sum(pg_total_relation_size(name::regclass))::bigint from unnest(${ARCHIVE_TABLES}::text[]) name) as "otherBytes"
    from archive_state s, pg_database_size(current_database()) files`
  return { ...usage, freeBytes: disk && disk.bavail * disk.bsize }
}

export function isRolling({ when_full }: Config['storage'], { isUpgraded }: Usage): boolean {
  return when_full === 'auto' ? !isUpgraded : when_full === 'roll'
}

export function diskRefusal({ freeBytes }: Pick<Usage, 'freeBytes'>): string | undefined {
  if (freeBytes === undefined || freeBytes >= MIN_FREE_BYTES) return undefined
  return `archiving is paused: the disk is nearly full; keep ${sizeText(MIN_FREE_BYTES)} free`
}

export const sizeRefusal = (maxSize: number | null, remedy: string): string =>
  `archiving is paused: the database has reached storage.max_size (${sizeText(maxSize ?? 0)}); ${remedy}`

/** Why an archive that drops nothing to make room can take no more, if that is so. */
export function judgeUsage(
  usage: Pick<Usage, 'bytes' | 'hasShrunk' | 'hasFreedRoom' | 'freeBytes'>,
  maxSize: number | null,
  remedy = 'raise it, or set storage.retention or storage.when_full: roll',
): string | undefined {
  const hasRoom = maxSize === null || usage.hasFreedRoom || usage.bytes < maxSize * (usage.hasShrunk ? REFILL_SLACK : 1)
  return diskRefusal(usage) ?? (hasRoom ? undefined : sizeRefusal(maxSize, remedy))
}

/** Bytes in use. Rolling begins above `limit` and goes down to `target`; writers wait for it above `ceiling`. */
export interface Marks {
  room: number
  target: number
  limit: number
  ceiling: number
}

/**
 * Indexes that are filled and emptied take more room than fresh ones, by how much depends on the events. So the marks
 * sink as the files near `maxSize`: but only so far, or files that are too large for another reason would empty the archive.
 */
export function marksOf({ bytes, otherBytes }: Pick<Usage, 'bytes' | 'otherBytes'>, maxSize: number): Marks {
  const room = maxSize - otherBytes
  const share = Math.max(0.77, 0.86 - 2 * Math.max(0, bytes / maxSize - 0.94))
  return { room, target: room * (share - 0.04), limit: room * share, ceiling: room * (share + 0.03) }
}

/**
 * The most room that may be held for a customer: half of what the others leave of the jobs' reserve, so that there is
 * always some for the next. On a paused archive nothing makes up for what jobs add, so they add half a reserve at most.
 */
export function shareOf(held: { own: number; others: number }, usage: Usage, maxSize: number): number {
  const reserve = Math.max(MIN_RESERVE, maxSize * RESERVE_SHARE)
  const share = (reserve - held.others) / 2
  if (usage.pausedAtBytes === null) return Math.floor(share)
  const left = reserve / 2 - (usage.usedBytes - usage.pausedAtBytes)
  return Math.floor(Math.min(share, (held.own + left) / 2))
}
