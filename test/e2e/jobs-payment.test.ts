import { randomBytes } from 'node:crypto'
import { afterAll, expect, onTestFinished, test } from 'vitest'
import { isFinal, makeRequest, statusOf, tag } from '../support/customer.js'
import { makeEvent, makeKey } from '../support/events.js'
import { sharedProvider, testProvider } from '../support/provider.js'
import { makeZapReceipt, startWallet } from '../support/wallet.js'

const PRICE = 21_000
const settings = { dvm: { prices: { 'check-relay': PRICE, 'sync-range': PRICE } } }
const wallet = await startWallet()
afterAll(wallet.stop)
const { bot, client, customer, relay, sql } = await sharedProvider({ settings, env: { NWC_URL: wallet.url } })

async function order(tags = [], on = client) {
  const target = await relay()
  const request = makeRequest(5760, [['i', target.url], ...tags])
  await on.send(request)
  const bill = await on.reply(request, 'payment-required')
  return { target, request, bill, invoice: tag(bill, 'amount')[2] }
}
const zap = (target, changes = {}) =>
  makeZapReceipt({ server: wallet.zapper, recipient: bot.pubkey, target, millisats: PRICE, ...changes })
const lookups = () => wallet.calls.filter(({ method }) => method === 'lookup_invoice').length

test('work starts only when the invoice is paid; a bid pays nothing', async () => {
  const { target, request, bill, invoice } = await order([['bid', '9000000']])
  expect(tag(bill, 'amount')[1]).toBe('21000')
  await expect.poll(lookups).toBeGreaterThan(1)
  expect(target.requests).toEqual([])
  wallet.pay(invoice)
  expect(await client.answer(request)).toMatchObject({ relays: [{ online: true }] })
  await client.reply(request, 'success')
  const feedback = client.replies(request).filter(({ kind }) => kind === 7000)
  expect(feedback.toSorted((a, b) => a.created_at - b.created_at).map(statusOf)).toEqual([
    'payment-required',
    'processing',
    'success',
  ])
})

test('other jobs stay free, and nobody is billed for a refusal', async () => {
  const made = () => wallet.calls.filter(({ method }) => method === 'make_invoice').length
  const before = made()
  expect(await client.ask(5762, [])).toHaveProperty('monitors')
  expect(await client.ask(5760, [['i', 'ws://10.0.0.1']])).toMatch(/^blocked: /)
  const backwards = [
    ['i', (await relay()).url],
    ['param', 'since', '1h'],
    ['param', 'until', '2h'],
  ]
  expect(await client.ask(5761, backwards)).toMatch(/^invalid: since is later/)
  expect(made()).toBe(before)
})

test.each(['request', 'bill'])('a zap of the %s pays', async (zapped) => {
  const job = await order()
  await client.send(zap(job[zapped].id, { request: zapped === 'bill' ? { lnurl: wallet.callback() } : {} }))
  expect(await client.answer(job.request)).toMatchObject({ relays: [{ online: true }] })
})

test('a zap from another server, one that is too small and one that was spent pay nothing', async () => {
  const own = await customer(bot.relayUrl)
  const [first, second] = [await order([], own), await order([], own)]
  const preimage = randomBytes(32)
  expect(await own.send(zap(first.request.id, { preimage }))).toMatchObject({ ok: true })
  for (const [changes, reason] of [
    [{ server: makeKey() }, /not signed by the server/],
    [{ millisats: PRICE - 1000 }, /costs 21000/],
    [{ preimage }, /bought a job already/],
  ]) {
    expect(await own.send(zap(second.request.id, changes))).toEqual({
      ok: false,
      message: expect.stringMatching(reason),
    })
  }
  const logged = () => bot.logs.filter(({ zapped, msg }) => zapped === second.request.id && /was refused/.test(msg))
  await expect.poll(logged).toHaveLength(3)
  await own.final(first.request)
  expect(second.target.requests).toEqual([])
})

test('an invoice that expires unpaid ends the job', async () => {
  const { request } = await order()
  await sql`update invoices set expires_at = 0 where job = decode(${request.id}, 'hex')`
  expect(await client.answer(request)).toMatch(/^restricted: the invoice expired unpaid/)
})

test('a job that awaits payment can be cancelled', async () => {
  const key = makeKey()
  const request = makeRequest(5761, [['i', (await relay()).url]], key)
  await client.send(request)
  await client.reply(request, 'payment-required')
  await client.send(makeEvent({ kind: 5, tags: [['e', request.id]] }, key))
  expect(await client.answer(request)).toMatch(/^unavailable: the job was cancelled/)
})

test('a payment or zap made while the bot was down counts, also with a wallet that knows only NIP-04', async () => {
  const old = await startWallet({ cipher: 'nip04' })
  onTestFinished(old.stop)
  const provider = await testProvider({ settings, env: { NWC_URL: old.url } })
  const first = await provider.site.start()
  const patron = await provider.customer(provider.home[0].url)
  const { request, invoice } = await order([], patron)
  const zapped = await order([], patron)
  await first.stop('SIGKILL')
  old.pay(invoice)
  provider.home[0].add(zap(zapped.bill.id, { server: old.zapper, recipient: first.pubkey }))
  // The wallet's "unpaid" then comes before the receipt.
  provider.home[0].set({ delay: { open: 1500 } })
  await provider.sql`update invoices set expires_at = extract(epoch from now()) - 60, next_lookup_at = 0`
  await provider.site.start()
  for (const paid of [request, zapped.request]) {
    await patron.final(paid)
    expect(patron.replies(paid).filter(isFinal).map(statusOf)).toEqual(['result'])
  }
  expect(old.calls.filter(({ method }) => method === 'make_invoice')).toMatchObject([
    { cipher: 'nip04' },
    { cipher: 'nip04' },
  ])
  expect(wallet.calls[0].cipher).toBe('nip44')
})
