import { now } from '../../runtime/clock.js'
import type { Sql } from '../database.js'
import { bytes } from './jobs.js'

export interface OpenInvoice {
  job: string
  /** The id of the payment-required event. */
  bill: string
  millisats: number
  paymentHash: string
  expiresAt: number
}

const COLUMNS = (sql: Sql) =>
  sql`encode(job, 'hex') as job, encode(feedback_id, 'hex') as bill, millisats, payment_hash as "paymentHash", expires_at as "expiresAt"`

/** Parks a queued job until it is paid. False if it is no longer queued. */
export async function insertInvoice(sql: Sql, invoice: OpenInvoice, billedAt: number): Promise<boolean> {
  const { count } = await sql`
    with parked as (
      update jobs set state = 'unpaid', dated = ${billedAt}
      where id = ${bytes(invoice.job)} and state = 'queued' and not exists (select from payments where job = id)
      returning id
    )
    insert into invoices (job, feedback_id, millisats, payment_hash, issued_at, expires_at, next_lookup_at)
    select id, ${bytes(invoice.bill)}, ${invoice.millisats}, ${invoice.paymentHash}, ${now()}, ${invoice.expiresAt}, ${now() + 1}
    from parked`
  return count === 1
}

/** How many invoices are open, how many of them are due for a look, and when the oldest was issued. */
export async function invoiceBacklog(sql: Sql): Promise<{ open: number; due: number; oldest: number }> {
  const [row] = await sql<[{ open: number; due: number; oldest: number }]>`
    select count(*) as open, count(*) filter (where next_lookup_at <= ${now()}) as due, coalesce(min(issued_at), 0) as oldest
    from invoices`
  return row
}

/** Claims an invoice that is due for a look. The older one is, the later it is due again: after 1 s at first, 15 s at most. */
export async function claimDueInvoice(sql: Sql, which: 'newest' | 'waiting'): Promise<OpenInvoice | undefined> {
  const [row] = await sql<OpenInvoice[]>`
    update invoices set next_lookup_at = ${now()} + least(15, 1 + (${now()} - issued_at) / 10)
    where job = (
      select job from invoices where next_lookup_at <= ${now()}
      order by ${which === 'newest' ? sql`issued_at desc,` : sql``} next_lookup_at limit 1 for update skip locked
    )
    returning ${COLUMNS(sql)}`
  return row
}

export function invoicesWith(sql: Sql, paymentHashes: string[]): Promise<OpenInvoice[]> {
  return sql`select ${COLUMNS(sql)} from invoices where payment_hash = any(${paymentHashes}::text[])`
}

export function expiredInvoices(sql: Sql, before: number, limit: number): Promise<OpenInvoice[]> {
  return sql`select ${COLUMNS(sql)} from invoices where expires_at < ${before} order by expires_at limit ${limit}`
}

/** The open invoice of the job whose request, or request for payment, is the event `id`. */
export async function invoiceFor(sql: Sql, id: string): Promise<OpenInvoice | undefined> {
  const [row] = await sql<OpenInvoice[]>`
    select ${COLUMNS(sql)} from invoices where job = ${bytes(id)} or feedback_id = ${bytes(id)}`
  return row
}

/** False if there was none. */
export async function removeInvoice(sql: Sql, job: string): Promise<boolean> {
  return (await sql`delete from invoices where job = ${bytes(job)}`).count === 1
}

/** Spends a payment on a parked job and queues it again. False if the payment was spent before, or the job is not parked. */
export async function spendPayment(
  sql: Sql,
  job: string,
  payment: { paymentHash: string; millisats: number; method: 'invoice' | 'zap' },
): Promise<boolean> {
  const { count } = await sql`
    with parked as (
      select id from jobs where id = ${bytes(job)} and state = 'unpaid' for update
    ), spent as (
      insert into payments (payment_hash, job, millisats, method, paid_at)
      select ${payment.paymentHash}, id, ${payment.millisats}, ${payment.method}, ${now()} from parked
      on conflict do nothing returning job
    ), closed as (
      delete from invoices where job in (select job from spent)
    )
    update jobs set state = 'queued' where id in (select job from spent)`
  return count === 1
}
