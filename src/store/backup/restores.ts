// Restores that are under way.

import { hostKey } from '../../net/server-names.js'
import type { NostrEvent } from '../../nostr/event.js'
import { packIds, unpackIds } from '../../nostr/packed-ids.js'
import type { Override } from '../../shapes/backup.js'
import { type EventRow, eventFields, rowToEvent } from '../archive/events.js'
import type { Sql } from '../database.js'
import { bytes, isRegular } from '../jobs/jobs.js'

/** Restores to relays that would be under way with a job's own. */
export interface RestoreLoad {
  own: number
  all: number
  /** On the fullest of the job's hosts. */
  onHost: number
  isRegular: boolean
}

export async function restoreLoad(sql: Sql, job: string, customer: string, urls: string[]): Promise<RestoreLoad> {
  const [load] = await sql<[RestoreLoad]>`
    with wanted as (
      select host, ${bytes(customer)}::bytea as author from unnest(${urls.map(hostKey)}::text[]) host
    ), open as (
      select host, author from restore_relays join restores using (job) join jobs on jobs.id = job
      where due_ms is not null and finished_ms is null and job <> ${bytes(job)}
      union all select * from wanted
    )
    select count(*) filter (where author = ${bytes(customer)}) as own, count(*) as all,
      (select count(*) from open where host in (select host from wanted) group by host order by 1 desc limit 1) as "onHost",
      ${isRegular(sql, sql`${bytes(customer)}::bytea`)} as "isRegular"
    from open`
  return load
}

/** Until the transaction ends, so that two jobs cannot both take the last room. */
export async function lockRestores(sql: Sql): Promise<void> {
  await sql`select pg_advisory_xact_lock('restores'::regclass::oid::integer, 0)`
}

/** What holds for a restore while it runs. One that an earlier version began has none of them. */
export interface Terms {
  include?: Override[]
  /** The relays that may be sent events which expire. */
  expiringTo?: string[]
  /** Where the author would send a deletion, besides the home relays. */
  sources?: string[]
}

/** Replaces what an earlier run of the job, which died before it gave its worker back, may have begun. */
export async function insertRestore(
  sql: Sql,
  { job, author, urls, ids, terms }: { job: string; author: string; urls: string[]; ids: string[]; terms: Terms },
  tally: object,
): Promise<void> {
  await sql`delete from restores where job = ${bytes(job)}`
  await sql`
    insert into restores (job, author, ids, terms)
    values (${bytes(job)}, ${bytes(author)}, ${packIds(ids)}, ${JSON.stringify(terms)}::text::jsonb)`
  await sql`
    insert into restore_relays (job, url, place, host, tally, due_ms)
    select ${bytes(job)}, url, place, host, ${JSON.stringify(tally)}::text::jsonb, ${ids.length > 0 ? Date.now() : null}::bigint
    from unnest(${urls}::text[], ${urls.map(hostKey)}::text[]) with ordinality given (url, host, place)`
}

/** Drops the restores whose jobs have their answer, and gives the hosts to which another is due. */
export async function dueHosts(sql: Sql): Promise<string[]> {
  const rows = await sql<{ host: string }[]>`
    with ended as (delete from restores r where (select finished_ms from jobs where id = r.job) is not null)
    select distinct host from restore_relays where due_ms <= ${Date.now()}`
  return rows.map(({ host }) => host)
}

/** A restore to one relay, as it is due to go on. */
export interface DueRestore<Tally> {
  job: string
  url: string
  author: string
  terms: Terms
  tally: Tally
  dueMs: number
  isPrivate: boolean
  receivedMs: number
}

/** The restore to the host that has been due for longest. */
export async function nextDue<Tally>(sql: Sql, host: string): Promise<DueRestore<Tally> | undefined> {
  const [due] = await sql<DueRestore<Tally>[]>`
    select encode(job, 'hex') as job, url, encode(author, 'hex') as author, terms, tally, due_ms as "dueMs",
      is_encrypted as "isPrivate", received_ms as "receivedMs"
    from restore_relays join restores using (job) join jobs on jobs.id = job
    where host = ${host} and due_ms <= ${Date.now()} and finished_ms is null order by due_ms limit 1`
  return due
}

export async function restoreIds(sql: Sql, job: string, from: number, count: number): Promise<string[]> {
  const [row] = await sql<{ ids: Buffer }[]>`
    select substring(ids from ${32 * from + 1}::integer for ${32 * count}::integer) as ids from restores where job = ${bytes(job)}`
  return row ? unpackIds(row.ids) : []
}

/** `dueMs` is null once it is done. False if the job has ended, or has begun anew. */
export async function saveTally(sql: Sql, due: DueRestore<object>, dueMs: number | null): Promise<boolean> {
  const { count } = await sql`
    update restore_relays set tally = ${JSON.stringify(due.tally)}::text::jsonb, due_ms = ${dueMs}
    where job = ${bytes(due.job)} and url = ${due.url} and due_ms = ${due.dueMs}
      and (select finished_ms from jobs where id = job) is null`
  return count === 1
}

/** In the order of the job's relays. */
export async function restoreTallies<Tally>(sql: Sql, job: string): Promise<{ url: string; tally: Tally }[]> {
  return sql`select url, tally from restore_relays where job = ${bytes(job)} order by place`
}

/** The author's requests to vanish. The archive itself hides only what those that name it, or all relays, cover. */
export async function vanishRequests(sql: Sql, author: string): Promise<NostrEvent[]> {
  const rows = await sql<EventRow[]>`
    select ${eventFields(sql)} from events e where kind = 62 and pubkey = ${bytes(author)} order by created_at desc limit 1000`
  return rows.map(rowToEvent)
}
