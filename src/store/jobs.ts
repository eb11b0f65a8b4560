import type { NostrEvent } from '../nostr/event.js'
import { DAY, HOUR, now } from '../runtime/clock.js'
import type { Sql } from './database.js'

/** Notified with a job's id when it is cancelled, so that the process which runs it can stop. */
export const CANCELLED_CHANNEL = 'relaysonde_job_cancelled'

const KEEP_SECONDS = 7 * DAY
const KEEP_COUNT = 100_000
/** Longer than a request stays acceptable, so that a replay always finds its row. */
const KEEP_AT_LEAST_SECONDS = 2 * HOUR

export type FinalState = 'done' | 'failed' | 'cancelled'

export interface StoredJob {
  name: string
  state: 'queued' | 'unpaid' | FinalState
  isForwarded: boolean
  isPaid: boolean
  receivedMs: number
  dated: number
  request: NostrEvent
  answer: NostrEvent | null
}

export const bytes = (hex: string): Buffer => Buffer.from(hex, 'hex')

/** False if the request was taken before. */
export async function insertJob(
  sql: Sql,
  request: NostrEvent,
  job: { name: string; isLight: boolean; isEncrypted: boolean },
): Promise<boolean> {
  const { count } = await sql`
    insert into jobs (id, customer, name, state, is_light, is_encrypted, received_ms, request)
    values (${bytes(request.id)}, ${bytes(request.pubkey)}, ${job.name}, 'queued', ${job.isLight}, ${job.isEncrypted},
      ${Date.now()}, ${JSON.stringify(request)})
    on conflict do nothing`
  return count === 1
}

export async function loadJob(sql: Sql, id: string): Promise<StoredJob | undefined> {
  const [row] = await sql<(Omit<StoredJob, 'request' | 'answer'> & { request: string; answer: string | null })[]>`
    select name, state, is_forwarded as "isForwarded", exists (select from payments where job = id) as "isPaid",
      received_ms as "receivedMs", dated, request, answer
    from jobs where id = ${bytes(id)}`
  return row && { ...row, request: JSON.parse(row.request), answer: JSON.parse(row.answer ?? 'null') }
}

/** Those of `ids` that are jobs; with `customer`, only that one's. */
export async function knownJobIds(sql: Sql, ids: string[], customer?: string): Promise<Set<string>> {
  const rows = await sql<{ id: string }[]>`
    select encode(id, 'hex') as id from jobs
    where id = any(${ids.map(bytes)}::bytea[]) ${customer ? sql`and customer = ${bytes(customer)}` : sql``}`
  return new Set(rows.map(({ id }) => id))
}

export interface Backlog {
  /** Unfinished jobs of the class asked about, from everyone and from this customer. */
  all: number
  own: number
  /** Was served more than an hour ago, which a key made for a flood was not. */
  isRegular: boolean
}

export async function backlog(sql: Sql, customer: string, isLight: boolean): Promise<Backlog> {
  const [row] = await sql<[Backlog]>`
    select count(*) as "all", count(*) filter (where customer = ${bytes(customer)}) as own,
      exists (
        select from jobs where customer = ${bytes(customer)} and state = 'done' and received_ms < ${(now() - HOUR) * 1000}
      ) as "isRegular"
    from jobs where finished_ms is null and is_light = ${isLight}`
  return row
}

/** False if it was forwarded or has ended already. */
export async function markForwarded(sql: Sql, id: string, dated: number): Promise<boolean> {
  const { count } = await sql`
    update jobs set is_forwarded = true, dated = ${dated} where id = ${bytes(id)} and state = 'queued' and not is_forwarded`
  return count === 1
}

/** Gives a job its one final answer. False if it has one: then the caller must publish nothing. */
export async function finishJob(
  sql: Sql,
  id: string,
  state: FinalState,
  answer: NostrEvent,
  dated: number,
): Promise<boolean> {
  const { count } = await sql`
    update jobs set state = ${state}, finished_ms = ${Date.now()}, answer = ${JSON.stringify(answer)}, dated = ${dated}
    where id = ${bytes(id)} and finished_ms is null`
  if (count === 1 && state === 'cancelled') await sql`select pg_notify(${CANCELLED_CHANNEL}, ${id})`
  return count === 1
}

export async function markDated(sql: Sql, id: string, dated: number): Promise<void> {
  await sql`update jobs set dated = ${dated} where id = ${bytes(id)}`
}

/** The events that a cancellation or a zap may still name: open jobs, running watches, and requests for payment. */
export async function openEventIds(sql: Sql, limit: number): Promise<string[]> {
  const rows = await sql<{ id: string }[]>`
    select encode(id, 'hex') as id from (
      (select id from jobs where finished_ms is null and not is_light order by received_ms desc)
      union all select feedback_id from invoices
      union all select distinct job from watches
    ) named limit ${limit}`
  return rows.map(({ id }) => id).sort()
}

export async function pruneJobs(sql: Sql): Promise<number> {
  const { count } = await sql`
    delete from jobs where id = any (array(
      select id from jobs
      where received_ms < greatest(${(now() - KEEP_SECONDS) * 1000}, least(${(now() - KEEP_AT_LEAST_SECONDS) * 1000},
          coalesce((select received_ms from jobs order by received_ms desc offset ${KEEP_COUNT} limit 1), 0)))
        and (finished_ms is not null or received_ms < ${(now() - KEEP_SECONDS) * 1000})
        and not exists (select from watches where job = id)
      limit 200000 for update skip locked
    ))`
  return count
}
