// How full the archive is. Files do not shrink when rows are removed, so the room in use is counted apart from them.
import { statfs } from 'node:fs/promises'
import type postgres from 'postgres'
import type { Config } from '../../config/schema.js'
import { sizeText } from '../../runtime/wording.js'
import type { Sql } from '../database.js'
import { JOB_TABLES, ROW_BYTES } from '../shares/footprints.js'
import { jobSightingBytes } from '../shares/job-sightings.js'
import { ARCHIVE_TABLES } from './removal.js'

const MIN_FREE_BYTES = 500e6
/** While freed room is being filled again, the files may be this much over. */
const REFILL_SLACK = 1.05
/** About what the jobs' tables take before there is any job. */
const EMPTY_JOB_TABLES = 480_000
/** A row of relay_metadata with its indexes. */
const CHECK_BYTES = 250

export interface Usage {
  /** The whole database on disk. */
  bytes: number
  /** Of those, the tables of jobs and their answers. They belong to the jobs' reserve. */
  jobBytes: number
  /** Of those, what is neither the archive's nor the jobs': the catalog, checks, the bot's reports. */
  otherBytes: number
  /** Of `usedBytes`, the events that are held for customers and the sightings that only jobs made, which belong to the reserve too; and the most there ever were. */
  heldBytes: number
  mostHeldBytes: number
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
  peopleHorizon: number | null
  /** Whether people's events are a tier of their own. */
  hasTiers: boolean
  /** An old snapshot keeps what was removed on disk. */
  isPinned: boolean
  /** An earlier version made the database. */
  isUpgraded: boolean
}

const filesOf = (sql: Sql, tables: string[]): postgres.Fragment =>
  sql`(select sum(pg_total_relation_size(name::regclass))::bigint from unnest(${tables}::text[]) name)`

/** Whether some transaction or replication slot may still see rows that were removed before the `xid8` given. */
export function isPinned(sql: Sql, before: postgres.Fragment): postgres.Fragment {
  const isOlder = (xid: postgres.Fragment): postgres.Fragment => sql`age(${xid}) > age(${before}::xid)`
  // A standby's sender belongs to no database. A vacuum's own snapshot holds nothing back.
  return sql`(${before} is not null and (pg_snapshot_xmin(pg_current_snapshot()) < ${before}
    or exists (select from pg_replication_slots where ${isOlder(sql`xmin`)})
    or exists (
      select from pg_stat_activity where coalesce(datname = current_database(), true) and ${isOlder(sql`backend_xmin`)}
        and pid not in (select pid from pg_stat_progress_vacuum))))`
}

export async function readUsage(sql: Sql, config: Config): Promise<Usage> {
  const disk = config.database.url === null ? await statfs(config.data_dir) : undefined
  // A crash makes PostgreSQL forget where its files have room, until the next vacuum. It clears the count of vacuums too.
  const isForgotten = sql`current_setting('track_counts')::boolean and pg_stat_get_vacuum_count('events'::regclass) = 0`
  const queueFiles = sql`(
    select sum(pg_total_relation_size(oid))::bigint from pg_class
    where relnamespace = 'graphile_worker'::regnamespace and relkind = 'r')`
  const [usage] = await sql<[Usage]>`
    select files as bytes, s.bytes as "usedBytes", most_bytes > 0 as "hasShrunk",
      greatest(dead_bytes, case when ${isForgotten} then most_bytes - s.bytes end) as "deadBytes",
      s.bytes < 0.95 * most_bytes as "hasFreedRoom", paused_at_bytes as "pausedAtBytes", rolled_within as "rolledWithin",
      horizon, people_horizon as "peopleHorizon", upgraded as "isUpgraded", ${isPinned(sql, sql`pinned_before`)} as "isPinned",
      ${config.rank.enabled} and exists (select from people) as "hasTiers",
      job_files as "jobBytes", files - job_files - ${filesOf(sql, ARCHIVE_TABLES)} as "otherBytes",
      held as "heldBytes", most_held_bytes as "mostHeldBytes"
    from archive_state s, pg_database_size(current_database()) files, lateral (
      select greatest(0, ${filesOf(sql, JOB_TABLES)} + ${queueFiles} - own_bytes - ${EMPTY_JOB_TABLES}) as job_files,
        (select coalesce(sum(bytes), 0)::bigint from archive_customers) + ${jobSightingBytes(sql)} as held offset 0
    ) reserve`
  return { ...usage, freeBytes: disk && disk.bavail * disk.bsize }
}

/**
 * Two kinds of table have rows of the jobs and of the bot itself. Its reports and announcements lie among the answers, and
 * the checks of relays that only a job has named lie among its own. This notes by how much the files mislead.
 */
export async function noteOwnBytes(sql: Sql): Promise<void> {
  await sql`
    with checks as (
      select nip11_id, nip66_id from relay_metadata where relay_id in (select id from relays where source = 'job')
    )
    update archive_state set own_bytes =
      (select coalesce(sum(${ROW_BYTES.event} + pg_column_size(json)), 0) from own_events where address <> id)
      - (select count(*) * ${CHECK_BYTES} from checks)
      - (select coalesce(sum(pg_column_size(document)), 0) from nip11 where id in (select nip11_id from checks))
      - (select coalesce(sum(pg_column_size(n.*)), 0) from nip66 n where id in (select nip66_id from checks))`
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
  usage: Pick<Usage, 'bytes' | 'hasShrunk' | 'hasFreedRoom' | 'freeBytes'> & Partial<Pick<Usage, 'jobBytes'>>,
  maxSize: number | null,
  remedy = 'raise it, or set storage.retention or storage.when_full: roll',
): string | undefined {
  const bytes = usage.bytes - (usage.jobBytes ?? 0)
  const hasRoom = maxSize === null || usage.hasFreedRoom || bytes < maxSize * (usage.hasShrunk ? REFILL_SLACK : 1)
  return diskRefusal(usage) ?? (hasRoom ? undefined : sizeRefusal(maxSize, remedy))
}

/** Dropping events frees nothing while an old snapshot is open, so the files would grow without end. */
export function pinnedRefusal(usage: Usage, maxSize: number | null, marks?: Marks): string | undefined {
  const isFull = maxSize !== null && usage.bytes - usage.jobBytes >= maxSize
  if (!usage.isPinned || !isFull || usage.usedBytes + usage.deadBytes <= (marks?.limit ?? 0)) return undefined
  const cause = 'an open transaction, as of pg_dump or an export, or a replication slot keeps dropped events on disk'
  return sizeRefusal(maxSize, `${cause}; it goes on when that ends`)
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
 * What jobs take is left out of all this, so that no event is dropped for them.
 */
export function marksOf(usage: Usage, maxSize: number): Marks {
  const { bytes, jobBytes, otherBytes, heldBytes, mostHeldBytes } = usage
  const room = maxSize - otherBytes
  const files = bytes - jobBytes - Math.max(heldBytes, mostHeldBytes)
  const share = Math.max(0.77, 0.86 - 2 * Math.max(0, files / maxSize - 0.94))
  const mark = (part: number): number => room * part + heldBytes
  return { room, target: mark(share - 0.04), limit: mark(share), ceiling: mark(share + 0.03) }
}

/** The most events that may be held for a customer on a paused archive. Nothing makes up for them there. */
export function pausedShare(held: number, { usedBytes, pausedAtBytes }: Usage, reserve: number): number {
  if (pausedAtBytes === null) return Number.POSITIVE_INFINITY
  const left = reserve / 2 - (usedBytes - pausedAtBytes)
  return Math.floor((held + left) / 2)
}
