import type { NostrEvent } from '../../nostr/event.js'
import type { Announcement } from '../../nostr/monitor-dialects.js'
import { DAY } from '../../runtime/clock.js'
import type { Analytics, MonitorList, MonitorQuery, Standing } from '../../shapes/monitor-list.js'
import type { Sql } from '../database.js'

/** A monitor as scoring and voting see it. */
export interface Voter {
  pubkey: string
  own: boolean
  standing: Standing
  frequency: number | null
  checks: string[]
  lastReport: number
  /** Since when its reports have been arriving with no break, by our clock. */
  runSince: number
  watched: number
  relayCount: number
  consistency: number | null
  reliability: number | null
}

/** A monitor that has just been heard from. */
export interface Hearing {
  pubkey: string
  /** Used only if it is new. */
  standing: Standing
  lastSeen: number
  lastReport: number
  newRelays: number
  /** Whether it sent a report that is both fresh and its newest. */
  atWork: boolean
  /** A longer silence before this, by its dates or by our clock, begins a new run. */
  longestPause: number
}

export async function selectVoters(sql: Sql, ownPubkey: string): Promise<Map<string, Voter>> {
  const voters = await sql<Voter[]>`
    select encode(pubkey, 'hex') as pubkey, pubkey = decode(${ownPubkey}, 'hex') as own, standing, frequency, checks,
      last_report as "lastReport", run_since as "runSince", watched, relay_count as "relayCount", consistency,
      reliability
    from monitors`
  return new Map(voters.map((voter) => [voter.pubkey, voter]))
}

/** Time between two signs of work counts as watched, up to a day, so a key cannot ripen by lying idle. */
export async function recordHearings(sql: Sql, hearings: Hearing[], now: number): Promise<void> {
  await sql`
    merge into monitors m
    using json_to_recordset(${JSON.stringify(hearings)}::text::json)
      as h(pubkey text, standing text, "lastSeen" bigint, "lastReport" bigint, "newRelays" integer, "atWork" boolean,
        "longestPause" bigint)
    on m.pubkey = decode(h.pubkey, 'hex')
    when matched then update set
      last_seen = greatest(m.last_seen, h."lastSeen"),
      last_report = greatest(m.last_report, h."lastReport"),
      run_since = case when h."lastReport" - m.last_report > h."longestPause"
        or h."atWork" and ${now} - m.heard_at > h."longestPause" then ${now} else m.run_since end,
      relay_count = m.relay_count + h."newRelays",
      watched = m.watched + case when h."atWork" then least(greatest(${now} - m.heard_at, 0), ${DAY}) else 0 end,
      heard_at = case when h."atWork" then ${now} else m.heard_at end
    when not matched then insert (pubkey, standing, last_seen, last_report, relay_count, heard_at, run_since)
      values (decode(h.pubkey, 'hex'), h.standing, h."lastSeen", h."lastReport", h."newRelays", ${now}, ${now})`
}

/** Keeps the announcement if it is the monitor's newest: by date, then by the lower id, as NIP-01 has it. */
export async function recordAnnouncement(
  sql: Sql,
  { pubkey, id, created_at: createdAt }: NostrEvent,
  { frequency, networks, checks, timeout, geohash }: Announcement,
): Promise<boolean> {
  const { count } = await sql`
    update monitors set announced_at = ${createdAt}, announcement_id = decode(${id}, 'hex'), frequency = ${frequency},
      networks = ${networks}::text[], checks = ${checks}::text[], timeout = ${JSON.stringify(timeout)}::text::jsonb,
      geohash = ${geohash}
    where pubkey = decode(${pubkey}, 'hex') and (announced_at is null or announced_at < ${createdAt}
      or announced_at = ${createdAt} and announcement_id > decode(${id}, 'hex'))`
  return count > 0
}

export async function saveScores(sql: Sql, scores: Omit<Analytics, 'relayCount'>[]): Promise<void> {
  await sql`
    update monitors m set standing = s.standing, coverage = s.coverage, consistency = s.consistency,
      timeliness = s.timeliness, reliability = s.reliability
    from json_to_recordset(${JSON.stringify(scores)}::text::json)
      as s(pubkey text, standing text, coverage float8, consistency float8, timeliness float8, reliability float8)
    where m.pubkey = decode(s.pubkey, 'hex')`
}

/** Forgets the named monitors with their reports, and those that have nothing left since `before`. */
export async function deleteMonitors(sql: Sql, pubkeys: string[], before: number): Promise<number> {
  const { count } = await sql`
    delete from monitors
    where encode(pubkey, 'hex') = any(${pubkeys}::text[]) or (relay_count = 0 and greatest(last_seen, heard_at) < ${before})`
  return count
}

/** One statement and one JSON value: this is the job that customers send most. */
export async function selectMonitors(sql: Sql, { pubkey, limit, offset }: MonitorQuery): Promise<MonitorList> {
  const where = pubkey === undefined ? sql`` : sql`where pubkey = decode(${pubkey}, 'hex')`
  const [list] = await sql<[MonitorList]>`
    select (select count(*) from monitors ${where}) as total,
      coalesce(json_agg(json_build_object('pubkey', hex, 'name', name, 'lastSeen', last_seen, 'frequency', frequency,
        'networks', networks, 'checks', checks, 'timeout', timeout, 'geohash', geohash)), '[]') as monitors,
      coalesce(json_agg(json_build_object('pubkey', hex, 'relayCount', relay_count, 'coverage', coverage,
        'consistency', consistency, 'timeliness', timeliness, 'reliability', reliability, 'standing', standing)), '[]')
        as analytics
    from (
      select encode(pubkey, 'hex') as hex, * from monitors ${where}
      order by last_seen desc, pubkey limit ${limit} offset ${offset}
    ) page`
  return { monitors: list.monitors, total: list.total, analytics: list.analytics }
}
