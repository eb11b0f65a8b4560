import type postgres from 'postgres'
import type { NostrEvent } from '../../nostr/event.js'
import { DAY, HOUR, now } from '../../runtime/clock.js'
import type { Standing } from '../../shares/standing.js'
import type { Sql } from '../database.js'
import { type Publication, toRow } from '../publishing/outbox.js'
import { standingOf } from '../shares/standings.js'

/** Notified with a job's id when it is cancelled, so that the process which runs it can stop. */
export const CANCELLED_CHANNEL = 'relaysonde_job_cancelled'

const KEEP_SECONDS = 7 * DAY
const KEEP_COUNT = 100_000
/** Longer than a request stays acceptable, so that a replay always finds its row. */
export const KEEP_AT_LEAST_SECONDS = 2 * HOUR
/** Of more, those who have been known longest are remembered. */
const REGULARS = { most: 50_000, keepSeconds: 180 * DAY }

export type FinalState = 'done' | 'failed' | 'cancelled'

/** A request for a job, whichever door it came in by. */
export interface Call {
  /** 64 hex digits. A second call with the same id does nothing. */
  id: string
  door: string
  /** The job's. */
  name: string
  customer: string
  /** By the customer's clock. */
  askedAt: number
  /** Its input must not be logged or published, and is not in clear in `record`. */
  isPrivate: boolean
  /** What the door needs in order to read and answer it, as JSON. */
  record: unknown
}

export interface StoredCall extends Call {
  /** The customer's when the call was taken, or `regular` once it is paid for. */
  standing: Standing
  receivedMs: number
  /** The date of the latest stored reply. */
  dated: number
}

export interface StoredJob extends StoredCall {
  state: 'queued' | 'unpaid' | FinalState
  isForwarded: boolean
  isPaid: boolean
  answer: NostrEvent | null
}

export const bytes = (hex: string): Buffer => Buffer.from(hex, 'hex')

export interface NewJob extends Call {
  standing: Standing
  isLight: boolean
  /** Its queue task, whose payload is `{id, priority}`. A job that is run directly, or refused, has none. */
  task?: { name: string; priority: number }
}

/** Stores and queues, in one statement, the requests that were not taken before, and gives their ids. */
export async function insertJobs(sql: Sql, jobs: NewJob[]): Promise<Set<string>> {
  const given = jobs.map(({ id, door, name, customer, askedAt, isPrivate, record, standing, isLight, task }) => ({
    id,
    customer,
    name,
    standing,
    is_light: isLight,
    is_encrypted: isPrivate,
    door,
    asked_at: askedAt,
    request: JSON.stringify(record),
    task: task?.name,
    priority: task?.priority,
  }))
  // In one order everywhere: other processes hear the same requests.
  const rows = await sql<{ id: string }[]>`
    with given as (
      select * from json_to_recordset(${JSON.stringify(given)}::text::json) as t (
        id text, customer text, name text, is_light boolean, is_encrypted boolean, door text, asked_at bigint,
        request text, standing text, task text, priority smallint)
    ), inserted as (
      insert into jobs (
        id, customer, name, state, is_light, is_encrypted, door, asked_at, has_task, received_ms, request, standing)
      select decode(id, 'hex'), decode(customer, 'hex'), name, 'queued', is_light, is_encrypted, door, asked_at,
        task is not null, ${Date.now()}, request, standing
      from given order by id
      on conflict do nothing returning encode(id, 'hex') as id
    ), tasks as (
      select array_agg(
        (task, json_build_object('id', id, 'priority', priority), null, null, null, null, priority, null)::graphile_worker.job_spec
      ) as specs
      from inserted join given using (id) where task is not null having count(*) > 0
    )
    select id, (select count(*) from tasks, graphile_worker.add_jobs(specs)) from inserted`
  return new Set(rows.map(({ id }) => id))
}

export async function loadJob(sql: Sql, id: string): Promise<StoredJob | undefined> {
  const [row] = await sql<(Omit<StoredJob, 'id' | 'record' | 'answer'> & { request: string; answer: string | null })[]>`
    select door, name, encode(customer, 'hex') as customer, asked_at as "askedAt", is_encrypted as "isPrivate", state,
      is_forwarded as "isForwarded", exists (select from payments where job = id) as "isPaid",
      received_ms as "receivedMs", dated, standing, request, answer
    from jobs where id = ${bytes(id)}`
  if (!row) return undefined
  const { request, answer, ...job } = row
  const standing = job.isPaid ? 'regular' : job.standing
  return { ...job, id, standing, record: JSON.parse(request), answer: JSON.parse(answer ?? 'null') }
}

export async function isUnfinished(sql: Sql, id: string): Promise<boolean> {
  return (await sql`select from jobs where id = ${bytes(id)} and finished_ms is null`).length > 0
}

/** Those of `ids` that are jobs; with `customer`, only that one's. */
export async function knownJobIds(sql: Sql, ids: string[], customer?: string): Promise<Set<string>> {
  const rows = await sql<{ id: string }[]>`
    select encode(id, 'hex') as id from jobs
    where id = any(${ids.map(bytes)}::bytea[]) ${customer ? sql`and customer = ${bytes(customer)}` : sql``}`
  return new Set(rows.map(({ id }) => id))
}

/** Unfinished jobs of one class, light or not: those of a customer, those of a name, or with neither, all. */
export interface OpenJobs {
  isLight: boolean
  customer: string | null
  name: string | null
  count: number
}

export const isRegular = (sql: Sql, customer: postgres.Fragment): postgres.Fragment =>
  sql`(${standingOf(sql, customer)} = 'regular')`

/** Of customers, only the named ones are counted apart. */
export async function openJobs(sql: Sql, customers: string[]): Promise<OpenJobs[]> {
  return sql<OpenJobs[]>`
    select * from (
      select encode(named, 'hex') as customer, name, is_light as "isLight", count(*), grouping(named) = 0 as is_of_one
      from (
        select name, is_light,
          case when customer in (select decode(hex, 'hex') from unnest(${customers}::text[]) hex) then customer end as named
        from jobs where finished_ms is null
          -- One whose invoice has expired may wait long for the wallet's last word, and keeps nobody out meanwhile.
          and (state <> 'unpaid' or not exists (select from invoices where job = jobs.id and expires_at < ${now()}))
      ) open group by grouping sets ((is_light), (is_light, name), (is_light, named))
    ) counted where customer is not null or not is_of_one`
}

/** False if it was forwarded or has ended already. */
export async function markForwarded(sql: Sql, id: string, dated: number): Promise<boolean> {
  const { count } = await sql`
    update jobs set is_forwarded = true, dated = ${dated} where id = ${bytes(id)} and state = 'queued' and not is_forwarded`
  return count === 1
}

export interface Ending {
  id: string
  state: FinalState
  answer: NostrEvent
  dated: number
  /** The answer among them, in the order in which they are to be sent. */
  publications: Publication[]
}

/**
 * Gives jobs their one final answer and publishes what goes with it, in one statement. Says which answers counted, by
 * their ids: of the others nothing is published.
 */
export async function finishJobs(sql: Sql, endings: Ending[]): Promise<Set<string>> {
  const given = endings.map(({ id, state, dated, answer, publications }) => ({
    id,
    state,
    dated,
    answer: JSON.stringify(answer),
    answer_id: answer.id,
    publications: publications.map(toRow),
  }))
  const [{ ids }] = await sql<[{ ids: string[] | null }]>`
    with ended as (
      update jobs set state = given.state, finished_ms = ${Date.now()}, answer = given.answer, dated = given.dated
      from jsonb_to_recordset(${JSON.stringify(given)}::text::jsonb)
        as given (id text, state text, answer text, dated bigint, answer_id text, publications jsonb)
      where jobs.id = any (${endings.map(({ id }) => bytes(id))}::bytea[]) and jobs.id = decode(given.id, 'hex')
        and finished_ms is null
      returning answer_id, publications, case when given.state = 'cancelled' then pg_notify(${CANCELLED_CHANNEL}, given.id) end
    )
    select array_agg(distinct answer_id) as ids, publish_events(jsonb_agg(publication order by place), ${now()})
    from ended, jsonb_array_elements(publications) with ordinality as listed (publication, place)`
  return new Set(ids)
}

/** Claims the jobs that were run directly and are still open after `ms`: their process has died or is in trouble. */
export async function claimStranded(sql: Sql, ms: number): Promise<string[]> {
  const rows = await sql<{ id: string }[]>`
    update jobs set has_task = true where id = any (array(
      select id from jobs where finished_ms is null and not has_task and received_ms < ${Date.now() - ms} for update skip locked
    )) returning encode(id, 'hex') as id`
  return rows.map(({ id }) => id)
}

export async function replaceRecord(sql: Sql, id: string, record: unknown): Promise<void> {
  await sql`update jobs set request = ${JSON.stringify(record)} where id = ${bytes(id)}`
}

export async function markDated(sql: Sql, id: string, dated: number): Promise<void> {
  await sql`update jobs set dated = ${dated} where id = ${bytes(id)}`
}

/**
 * The events that a cancellation or a zap may still name: open jobs, running watches, and requests for payment. Relays
 * are asked about these, so only those of NIP-90 requests are given.
 */
export async function openEventIds(sql: Sql, limit: number): Promise<string[]> {
  const rows = await sql<{ id: string }[]>`
    select encode(id, 'hex') as id from (
      (select id from jobs
        where finished_ms is null and door = 'nip90' and (not is_light or received_ms < ${Date.now() - 2000})
        order by received_ms desc)
      union all select feedback_id from invoices join jobs on id = job where door = 'nip90'
      union all select distinct job from watches join jobs on id = job where door = 'nip90'
    ) named limit ${limit}`
  return rows.map(({ id }) => id).sort()
}

/** Removes the jobs that are too old or too many, and finished ones from `before` too. Says how many. */
export async function pruneJobs(sql: Sql, before = 0): Promise<number> {
  const [{ count }] = await sql<[{ count: number }]>`
    with pruned as (
      delete from jobs where id = any (array(
        select id from jobs
        where received_ms < greatest(${(now() - KEEP_SECONDS) * 1000}, least(${(now() - KEEP_AT_LEAST_SECONDS) * 1000}, greatest(
            ${before * 1000}::bigint, (select received_ms from jobs order by received_ms desc offset ${KEEP_COUNT} limit 1))))
          and (finished_ms is not null or received_ms < ${(now() - KEEP_SECONDS) * 1000})
          and not exists (select from watches where job = id)
        limit 200000 for update skip locked
      )) returning id, customer, state, standing, received_ms
    ), noted as (
      insert into regulars as known (pubkey, first_ms, last_ms)
      select customer, min(received_ms), max(received_ms) from pruned
      where state = 'done' and standing <> 'new' or exists (select from payments where job = id) group by 1 order by 1
      on conflict (pubkey) do update set last_ms = greatest(known.last_ms, excluded.last_ms)
    )
    select count(*) from pruned`
  if (count === 0) return 0
  await sql`
    delete from regulars where last_ms < ${(now() - REGULARS.keepSeconds) * 1000}
      or pubkey in (select pubkey from regulars order by first_ms offset ${REGULARS.most})`
  return count
}
