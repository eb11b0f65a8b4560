// The relays that standing backups look after, and when each is to be visited.
import type { IdMarks } from '../../nostr/id-marks.js'
import { FOLLOW_LIST } from '../../nostr/relay-list.js'
import { now } from '../../runtime/clock.js'
import { isVisible, STRANGER } from '../archive/visibility.js'
import type { Sql } from '../database.js'
import { bytes } from '../jobs/jobs.js'
import { replaceableAddress } from '../people/lists.js'
import { byAuthor } from './backups.js'
import { isAmong } from './readings.js'

/** A sample is downloaded, so it takes no event that is larger. */
const SAMPLE_BYTES = 2000

export interface NewRelay {
  url: string
  isListed: boolean
  /** A backup has just read it whole, and found so many events to be lost there. Otherwise it is read at once. */
  lost?: number
}

/** The person's relays from now on. What is known of one that stays is kept. */
export async function setStandingRelays(sql: Sql, pubkey: string, relays: NewRelay[]): Promise<void> {
  const urls = relays.map(({ url }) => url)
  await sql`delete from standing_relays where pubkey = ${bytes(pubkey)} and url <> all (${urls}::text[])`
  await sql`
    insert into standing_relays (pubkey, url, is_listed, visited_at, answered_at, checked_at, is_behind, lost, told_lost, told_at)
    select s.pubkey, url, "isListed", read_at, ${now()}, read_at, read_at = 0, coalesce(lost, 0), coalesce(lost, 0), ${now()}
    from standing_backups s,
      json_to_recordset(${JSON.stringify(relays)}::text::json) given (url text, "isListed" boolean, lost integer),
      lateral (select case when lost is null then 0 else ${now()}::bigint end as read_at) backup
    where s.pubkey = ${bytes(pubkey)}
    on conflict (url, pubkey) do update set is_listed = excluded.is_listed`
}

export async function standingUrls(sql: Sql, pubkey: string): Promise<string[]> {
  const rows = await sql<{ url: string }[]>`select url from standing_relays where pubkey = ${bytes(pubkey)}`
  return rows.map(({ url }) => url)
}

/** Each relay with how many people it serves, the busiest first. */
export async function standingRelays(sql: Sql): Promise<{ url: string; people: number; visitedAt: number }[]> {
  return sql`
    select url, count(*) as people, min(visited_at) as "visitedAt" from standing_relays group by url order by 2 desc, url`
}

/** One person on one relay. */
export interface Tenant {
  author: string
  isListed: boolean
  answeredAt: number
  checkedAt: number
  isBehind: boolean
  surplus: number | null
}

/** Those who have gone longest without a check come first. */
export async function tenantsOf(sql: Sql, url: string): Promise<Tenant[]> {
  return sql`
    select encode(pubkey, 'hex') as author, is_listed as "isListed", answered_at as "answeredAt", checked_at as "checkedAt",
      is_behind as "isBehind", surplus
    from standing_relays where url = ${url} order by checked_at, pubkey`
}

export async function markVisited(
  sql: Sql,
  url: string,
  authors: string[],
  at: number,
  hasAnswered: boolean,
): Promise<void> {
  const answer = hasAnswered
    ? sql`answered_at = ${at}, failing_since = null, is_told_gone = false`
    : sql`failing_since = coalesce(failing_since, ${at})`
  await sql`
    update standing_relays set visited_at = ${at}, ${answer} where url = ${url} and pubkey = any (${authors.map(bytes)}::bytea[])`
}

export async function markBehind(sql: Sql, url: string, author: string): Promise<void> {
  await sql`update standing_relays set is_behind = true where url = ${url} and pubkey = ${bytes(author)}`
}

export async function markChecked(
  sql: Sql,
  url: string,
  author: string,
  { isBehind, surplus, lost }: Pick<Tenant, 'isBehind' | 'surplus'> & { lost: number },
): Promise<void> {
  await sql`
    update standing_relays
    set checked_at = ${now()}, is_behind = ${isBehind}, surplus = ${surplus}, lost = ${lost}, told_lost = least(told_lost, ${lost})
    where url = ${url} and pubkey = ${bytes(author)}`
}

export interface Current {
  /** Those that a stranger may see. */
  events: number
  /** Those of them that a restore would put back: no requests for jobs, and none that expire. */
  lasting: number
  /** The oldest and the newest small one of those, and one by chance. */
  sample: string[]
}

/** What is still in force of some of an author's events. */
export async function currentAmong(sql: Sql, author: string, marks: IdMarks): Promise<Current> {
  if (marks.size === 0) return { events: 0, lasting: 0, sample: [] }
  const [current] = await sql<[Current]>`
    with current as materialized (
      select e.id, e.created_at, e.size, e.expires_at is null and e.kind / 1000 <> 5 as is_lasting from events e
      where ${byAuthor(sql, author)} and ${isAmong(sql, marks)} and ${isVisible(sql, STRANGER)}
    ), small as (select encode(id, 'hex') as id, created_at from current where is_lasting and size < ${SAMPLE_BYTES})
    select count(*) as events, count(*) filter (where is_lasting) as lasting, array(
      (select id from small order by created_at limit 1) union (select id from small order by created_at desc limit 1)
      union (select id from small order by random() limit 1)) as sample
    from current`
  return current
}

/** The date of the author's newest follow list; -1 if the archive has none. */
export async function followsDate(sql: Sql, author: string): Promise<number> {
  const [{ date }] = await sql<[{ date: number }]>`
    select coalesce(max(created_at), -1) as date from events
    where address = ${replaceableAddress(sql, FOLLOW_LIST, sql`${author}::text`)}`
  return date
}
