import { randomBytes } from 'node:crypto'
import { expect, onTestFinished, test } from 'vitest'
import { now } from '../../src/runtime/clock.js'
import { correspondent } from '../support/correspondent.js'
import { encrypt, makeRequest, tag } from '../support/customer.js'
import { testProvider } from '../support/provider.js'
import { makeReleased } from '../support/released.js'
import { startWallet } from '../support/wallet.js'

test('jobs that the second release left queued, unpaid or waiting are answered by the door that they came in by', async () => {
  const wallet = await startWallet()
  onTestFinished(wallet.stop)
  const { site, sql, url, home, key: bot, relay } = await testProvider({ env: { NWC_URL: wallet.url }, empty: true })
  await makeReleased({ sql, url }, 2)
  const target = await relay()

  async function leave(request, name, { state = 'queued', task = 'job-check', later = undefined } = {}) {
    const isMessage = request.sig === ''
    await sql`
      insert into jobs (id, customer, name, state, is_light, is_encrypted, is_message, has_task, received_ms, request)
      values (decode(${request.id}, 'hex'), decode(${request.pubkey}, 'hex'), ${name}, ${state}, false, ${isMessage},
        ${isMessage}, true, ${Date.now()}, ${JSON.stringify(request)})`
    const payload = JSON.stringify({ id: request.id, priority: 0, later })
    if (state === 'queued') return sql`select graphile_worker.add_job(${task}, ${payload}::text::json)`
    const { invoice, payment_hash } = wallet.issue(1000)
    await sql`
      insert into invoices
      values (decode(${request.id}, 'hex'), ${randomBytes(32)}, 1000, ${payment_hash}, ${now()}, ${now() + 600}, 0)`
    wallet.pay(invoice)
  }
  /** As that release stored a direct message. */
  async function leaveMessage(scheme, state) {
    const person = correspondent(bot.pubkey, scheme)
    const order = JSON.stringify([
      ['i', target.url, 'text'],
      ['relays', home[0].url],
    ])
    const content = encrypt(scheme === 'nip04' ? 'nip04' : 'nip44', person.key, bot.pubkey, order)
    const envelope = { id: randomBytes(32).toString('hex'), pubkey: person.key.pubkey, created_at: now(), kind: 5760 }
    await leave({ ...envelope, tags: [['encrypted']], content, sig: '' }, 'check-relay', { state })
    return person
  }

  const people = [
    await leaveMessage('nip17', 'queued'),
    await leaveMessage('nip04', 'queued'),
    await leaveMessage('nip17', 'unpaid'),
  ]
  const [queued, unpaid] = [1, 2].map(() =>
    makeRequest(5760, [
      ['i', target.url],
      ['t', '\u0000'],
    ]),
  )
  const waiting = makeRequest(5770, [['i', target.url]])
  await leave(queued, 'check-relay')
  await leave(unpaid, 'check-relay', { state: 'unpaid' })
  await leave(waiting, 'restore', {
    task: 'job-quick',
    later: { soFar: { relays: [], withheld: { deleted: 2 } }, progress: '' },
  })
  await site.start()

  const resultOf = ({ id, kind }) => home[0].find({ kinds: [kind + 1000], '#e': [id] })[0]
  await expect.poll(() => [queued, unpaid, waiting].every(resultOf)).toBe(true)
  for (const request of [queued, unpaid]) {
    expect(JSON.parse(resultOf(request).content)).toMatchObject({ relays: [{ online: true }] })
    expect(JSON.parse(tag(resultOf(request), 'request')[1])).toEqual(request)
  }
  expect(JSON.parse(resultOf(waiting).content)).toMatchObject({ withheld: { deleted: 2 } })
  for (const person of people)
    await expect.poll(() => person.read(home[0])).toEqual([expect.stringContaining('online')])
  expect(await sql`select door, count(*) from jobs where abs(asked_at - ${now()}) < 600 group by 1 order by 1`).toEqual(
    [
      { door: 'chat', count: 3 },
      { door: 'nip90', count: 3 },
    ],
  )
})
