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

/** Claims the invoices that are due for a look. The older one is, the less often: after 1 s at first, 15 s at most. */
export function claimDueInvoices(sql: Sql, limit: number): Promise<OpenInvoice[]> {
  return sql`
    update invoices set next_lookup_at = ${now()} + least(15, 1 + (${now()} - issued_at) / 10)
    where job = any (array(
      select job from invoices where next_lookup_at <= ${now()} order by next_lookup_at limit ${limit} for update skip locked
    ))
    returning ${COLUMNS(sql)}`
}

/** The open invoice of the job whose request, or request for payment, is the event `id`. */
export async function invoiceFor(sql: Sql, id: string): Promise<OpenInvoice | undefined> {
  const [row] = await sql<OpenInvoice[]>`
    select ${COLUMNS(sql)} from invoices where job = ${bytes(id)} or feedback_id = ${bytes(id)}`
  return row
}

export async function removeInvoice(sql: Sql, job: string): Promise<void> {
  await sql`delete from invoices where job = ${bytes(job)}`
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
