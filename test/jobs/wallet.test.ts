import { expect, onTestFinished, test } from 'vitest'
import { InvoicePoller } from '../../src/jobs/payments/invoice-poller.js'
import { Wallet, WalletBusy } from '../../src/jobs/payments/wallet.js'
import { lookUpZapProvider } from '../../src/net/lightning-address.js'
import { now } from '../../src/runtime/clock.js'
import { invoicesWith } from '../../src/store/jobs/payments.js'
import { testContext } from '../support/context.js'
import { forTest, refusingHost } from '../support/network.js'
import { startWallet, type WalletOptions } from '../support/wallet.js'

const { signal } = new AbortController()

async function scene(options: WalletOptions = {}) {
  const [context, remote] = await Promise.all([testContext(), forTest(startWallet(options))])
  const announced = []
  const wallet = new Wallet(remote.url, context.relays, { onPaid: (paymentHash) => announced.push(paymentHash) })
  onTestFinished(() => wallet.close())
  const bill = (millisats = 1000) => wallet.makeInvoice({ millisats, description: 'a job', expiry: 600 }, signal)
  return { context, remote, wallet, announced, bill }
}

/** Parked jobs, each a second newer than the last, whose invoices are all due for a look. */
async function openInvoices(sql, remote, count: number) {
  const issued = Array.from({ length: count }, () => remote.issue(1000))
  await sql`
    with made as (
      select sha256(hash::bytea) as id, hash, n
      from unnest(${issued.map(({ payment_hash }) => payment_hash)}::text[]) with ordinality as given (hash, n)
    ), parked as (
      insert into jobs (id, name, customer, request, state, is_light, is_encrypted, has_task, received_ms)
      select id, 'check-relay', id, '{}', 'unpaid', false, false, false, 0 from made
    )
    insert into invoices select id, id, 1000, hash, ${now() - count}::bigint + n, ${now() + 600}, 0 from made`
  return issued
}

test.each([
  ['counts millisats', {}, [1500, 400, 1200], 3],
  ['rounds down', { round: Math.floor }, [2000, 1000, 2000], 4],
  ['rounds to the nearest sat', { round: Math.round }, [2000, 1000, 2000], 4],
])('a wallet that %s never bills less than the price', async (_, options, billed, calls) => {
  const { remote, bill } = await scene(options)
  const invoices = [await bill(1500), await bill(400), await bill(1200)]
  expect([invoices.map(({ millisats }) => millisats), remote.calls.length]).toEqual([billed, calls])
})

test.each([
  ['notifies in NIP-44', () => ({})],
  ['notifies in NIP-04', () => ({ cipher: 'nip04' })],
  ['has no info event', () => ({ hasNoInfo: true })],
  ['has a relay that is down', async () => ({ otherRelay: `ws://${await refusingHost()}` })],
])('a wallet that %s is heard', async (_, options) => {
  const { remote, wallet, announced, bill } = await scene({ ...(await options()), notifies: true })
  const { bolt11, paymentHash } = await bill()
  expect(await wallet.isSettled(paymentHash, signal)).toBe(false)
  remote.pay(bolt11)
  await expect.poll(() => announced).toContain(paymentHash)
  expect(await wallet.isSettled(paymentHash, signal)).toBe(true)
})

test.each([true, 'restricted', false] as const)(
  'LNbits, with lists: %s, is not paid by a failed invoice',
  async (lists) => {
    const { remote, wallet, bill } = await scene({ likeLnbits: true, lists })
    const [paid, expired, cancelled] = [await bill(), await bill(), await bill()]
    remote.pay(paid.bolt11)
    remote.fail(expired.bolt11, { expires_at: now() - 1 })
    remote.fail(cancelled.bolt11, lists === true ? {} : { preimage: '0'.repeat(64) })
    const hashes = [...[paid, expired, cancelled].map(({ paymentHash }) => paymentHash), 'ab'.repeat(32)]
    expect(await Promise.all(hashes.map((hash) => wallet.isSettled(hash, signal)))).toEqual([true, false, false, false])
  },
)

test('a wallet that says it is too much is left alone for a while', async () => {
  const { remote, wallet, bill } = await scene({ callsAMinute: 2 })
  await Promise.all([bill(), bill()])
  for (let again = 0; again < 3; again++) await expect(bill()).rejects.toBeInstanceOf(WalletBusy)
  expect([remote.calls.length, wallet.mayPoll]).toEqual([3, false])
})

test('with 1,000 open invoices, payments are found and the limit of 60 calls a minute is kept', async () => {
  const { context, remote, wallet } = await scene({ callsAMinute: 60, lists: true })
  const { sql } = context.db
  const issued = await openInvoices(sql, remote, 1000)
  await sql`update invoices set expires_at = ${now() - 900} where issued_at < (select min(issued_at) + 150 from invoices)`
  const paid = issued.filter((_, index) => index % 40 === 20)
  for (const { invoice } of paid) remote.pay(invoice)

  const found = { paid: [], expired: [] }
  const close = async (outcome: string, invoices) => {
    const hashes = invoices.map(({ paymentHash }) => paymentHash)
    found[outcome].push(...hashes)
    await sql`delete from invoices where payment_hash = any(${hashes}::text[])`
  }
  const findings = {
    paid: async (hashes) => close('paid', await invoicesWith(sql, hashes)),
    expired: (invoices) => close('expired', invoices),
  }
  const poller = new InvoicePoller(context, wallet, 0)
  for (let turn = 0; turn < 100; turn++) await poller.poll(findings, signal)

  expect(found.paid.toSorted()).toEqual(paid.map(({ payment_hash }) => payment_hash).sort())
  expect(found.expired).toHaveLength(150 - 4)
  expect(remote.calls.length).toBeLessThan(50)
})

test('processes take turns at the wallet', async () => {
  const { context, remote, wallet } = await scene()
  const other = await testContext({}, context)
  await openInvoices(context.db.sql, remote, 2)
  const turns = [context, other].map((each) => new InvoicePoller(each, wallet, 500).poll({}, signal))
  expect([(await Promise.all(turns)).sort(), remote.calls.length]).toEqual([[false, true], 1])
})

test.each([false, true])('a Lightning address is known by its callback (made up: %s)', async (makesUpCallbacks) => {
  const { context, remote, wallet } = await scene({ makesUpCallbacks })
  const { names, callbackOrigin } = await lookUpZapProvider(context.dialer, wallet.lud16, signal)
  expect([names.includes(remote.callback()), callbackOrigin]).toEqual(
    makesUpCallbacks ? [false, new URL(remote.callback()).origin] : [true, undefined],
  )
})
