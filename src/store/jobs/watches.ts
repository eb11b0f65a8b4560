import { hostOf } from '../../nostr/relay-url.js'
import { now } from '../../runtime/clock.js'
import type { Sql } from '../database.js'
import { bytes, isRegular } from './jobs.js'

export interface Watch {
  job: string
  online: boolean | null
  checkedAt: number
}

/** As it would be with the watches that are asked for. */
export interface WatchLoad {
  /** Of the customer, and of everyone. */
  own: number
  all: number
  /** Distinct relays: in all, and on the fullest of the hosts asked about. */
  relays: number
  onHost: number
  isRegular: boolean
}

export async function watchLoad(sql: Sql, job: string, customer: string, urls: string[]): Promise<WatchLoad> {
  const [row] = await sql<[WatchLoad]>`
    with asked as (select * from unnest(${urls}::text[], ${urls.map(hostOf)}::text[]) as t (url, host)),
    others as (select * from watches where job <> ${bytes(job)}),
    watched as (select url, host from others union select * from asked)
    select (select count(*) from others join jobs on id = job where customer = ${bytes(customer)}) + ${urls.length}::int as own,
      (select count(*) from others) + ${urls.length}::int as all,
      (select count(*) from watched) as relays,
      (select count(*) from watched where host in (select host from asked) group by host order by 1 desc limit 1) as "onHost",
      ${isRegular(sql, sql`${bytes(customer)}::bytea`)} as "isRegular"`
  return row
}

/** Until the transaction ends, no other adds watches and the job cannot be cancelled. False if it has ended. */
export async function lockWatches(sql: Sql, job: string): Promise<boolean> {
  await sql`select pg_advisory_xact_lock('watches'::regclass::oid::integer, 0)`
  return (await sql`select from jobs where id = ${bytes(job)} and finished_ms is null for share`).length > 0
}

export async function insertWatches(
  sql: Sql,
  job: string,
  until: number,
  checks: { url: string; online: boolean | null; checkedAt: number }[],
): Promise<void> {
  const rows = checks.map(({ url, online, checkedAt }) => ({
    job: bytes(job),
    url,
    host: hostOf(url),
    until,
    online,
    checked_at: checkedAt,
  }))
  await sql`insert into watches ${sql(rows)} on conflict do nothing`
}

export async function removeWatches(sql: Sql, job: string): Promise<void> {
  await sql`delete from watches where job = ${bytes(job)}`
}

export async function pruneWatches(sql: Sql): Promise<void> {
  await sql`delete from watches where until < ${now()}`
}

/** Watched relays that were last looked at before `before`, or of which anyone has since stored a check. */
export function dueWatchedRelays(
  sql: Sql,
  before: number,
  limit: number,
): Promise<{ url: string; isPrivate: boolean }[]> {
  return sql`
    select watches.url, bool_and(is_encrypted) as "isPrivate"
    from watches join jobs on jobs.id = job left join relays on relays.url = watches.url
    group by watches.url
    having min(watches.checked_at) < greatest(${before}, max(relays.checked_at))
    order by min(watches.checked_at) limit ${limit}`
}

export function watchesOf(sql: Sql, url: string): Promise<Watch[]> {
  return sql`
    select encode(job, 'hex') as job, online, checked_at as "checkedAt" from watches where url = ${url} and until >= ${now()}`
}

/** False if the watch has ended or says that already: then the customer must be told nothing. */
export async function changeWatch(sql: Sql, job: string, url: string, online: boolean): Promise<boolean> {
  const { count } = await sql`
    update watches set online = ${online} where job = ${bytes(job)} and url = ${url} and online is distinct from ${online}`
  return count === 1
}

export async function markWatchesChecked(sql: Sql, url: string, checkedAt: number): Promise<void> {
  await sql`update watches set checked_at = ${checkedAt} where url = ${url}`
}
