import type postgres from 'postgres'
import { hostOf } from '../../nostr/relay-url.js'
import { now } from '../../runtime/clock.js'
import type { Sql } from '../database.js'
import { bytes, isRegular } from './jobs.js'

/** What a watcher by direct message knows, and what has been held back. */
export interface Alerts {
  /** The relay's state, since when it holds, and the cause if that is down. */
  online: boolean | null
  since: number
  cause: string
  /** Changes in a row with no steady time between them. */
  run: number
  toldOnline: boolean | null
  toldAt: number
  hasUntold: boolean
  untoldOutages: number
  /** The end of the certificate that they were warned of. */
  toldExpiry?: number
  isReminderDue: boolean
}

export interface Watch {
  job: string
  url: string
  until: number
  online: boolean | null
  checkedAt: number
  alerts: Alerts | null
}

const json = (sql: Sql, value: unknown): postgres.Fragment => sql`${JSON.stringify(value)}::text::jsonb`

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

/** One with alerts takes the place of the customer's earlier one, so that nothing is told twice. */
export async function insertWatches(
  sql: Sql,
  job: string,
  until: number,
  watches: Omit<Watch, 'job' | 'until'>[],
): Promise<void> {
  const given = watches.map((watch) => ({ ...watch, job, until, host: hostOf(watch.url) }))
  await sql`
    with given as (
      select decode(job, 'hex') as job, url, host, until, online, "checkedAt", alerts
      from jsonb_to_recordset(${json(sql, given)})
        as t (job text, url text, host text, until bigint, online boolean, "checkedAt" bigint, alerts jsonb)
    ), replaced as (
      delete from watches old using given, jobs
      where old.url = given.url and old.job <> given.job and old.alerts is not null and given.alerts is not null
        and jobs.id = old.job and jobs.customer = (select customer from jobs where id = given.job)
    )
    insert into watches (job, url, host, until, online, checked_at, alerts) select * from given on conflict do nothing`
}

/** Whether `jobs` is no message that was written later than the message `id`. They may arrive in any order. */
const isNoLater = (sql: Sql, id: string): postgres.Fragment => sql`
  (not jobs.is_message or jobs.asked_at <= (select asked_at from jobs where id = ${bytes(id)}))`

/** Whether the sender of the message `id` has asked before it for a watch that has yet to begin. */
export async function isWatchBeginning(sql: Sql, id: string): Promise<boolean> {
  const rows = await sql`
    select from jobs
    where customer = (select customer from jobs where id = ${bytes(id)}) and finished_ms is null
      and name = 'watch-relay' and state = 'queued' and ${isNoLater(sql, id)}`
  return rows.length > 0
}

/** Ends the watches with alerts that were asked for before the message `id`, on `urls` or on all relays. */
export async function endAlerts(
  sql: Sql,
  { id, customer }: { id: string; customer: string },
  urls: string[] | undefined,
): Promise<{ ended: string[]; watching: string[] }> {
  const own = sql`jobs.id = job and customer = ${bytes(customer)} and alerts is not null`
  const ended = await sql<{ url: string }[]>`
    delete from watches using jobs
    where ${own} and ${isNoLater(sql, id)} ${urls ? sql`and url = any (${urls}::text[])` : sql``} returning url`
  const watching = await sql<{ url: string }[]>`select url from watches, jobs where ${own} order by url`
  return { ended: ended.map(({ url }) => url).sort(), watching: watching.map(({ url }) => url) }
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
    select encode(job, 'hex') as job, url, until, online, checked_at as "checkedAt", alerts
    from watches where url = ${url} and until >= ${now()}`
}

/** False if the watch has ended, or is no longer as it was read: then the customer must be told nothing. */
export async function changeWatch(
  sql: Sql,
  was: Watch,
  { online, alerts }: Pick<Watch, 'online' | 'alerts'>,
): Promise<boolean> {
  const { count } = await sql`
    update watches set online = ${online}, alerts = nullif(${json(sql, alerts)}, 'null')
    where job = ${bytes(was.job)} and url = ${was.url} and online is not distinct from ${was.online}
      and coalesce(alerts, 'null') = ${json(sql, was.alerts)}`
  return count === 1
}

export async function markWatchesChecked(sql: Sql, url: string, checkedAt: number): Promise<void> {
  await sql`update watches set checked_at = ${checkedAt} where url = ${url}`
}
