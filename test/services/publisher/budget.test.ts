import { expect, onTestFinished, test } from 'vitest'
import { Publisher } from '../../../src/services/publisher/publisher.js'
import { bytesSent } from '../../../src/shares/postage.js'
import { publish } from '../../../src/store/publishing/outbox.js'
import { enabled, testContext } from '../../support/context.js'
import { makeEvents } from '../../support/events.js'
import { startRelay } from '../../support/relay.js'

async function setUp(options = {}) {
  const relay = await startRelay(options)
  onTestFinished(() => relay.stop())
  return { relay, context: await testContext() }
}

test("a stranger's host is written no more than its budget, however often it asks for an event again", async () => {
  const { relay, context } = await setUp({ write: () => 'error: try again' })
  const budget = bytesSent(context.shares)
  budget.take('127.0.0.1', { amount: budget.plan.limit - 25_000 })
  const [event] = makeEvents(1, () => ({ kind: 7000, content: 'x'.repeat(10_000) }))
  await enabled(new Publisher(context))
  await publish(context.db.sql, [{ event, relays: [{ url: relay.url, trusted: false }] }])
  const putOff = () => context.db.sql`select from outbox where retry_at > ${Math.floor(Date.now() / 1000) + 300}`
  await expect.poll(putOff).toHaveLength(1)
  expect(relay.received.filter(([verb]) => verb === 'EVENT')).toHaveLength(2)
})

test('answers to known customers leave ahead of those to new keys', async () => {
  const { relay, context } = await setUp()
  const events = makeEvents(3, () => ({ kind: 7000 }))
  const relays = [{ url: relay.url, trusted: true }]
  const publications = ['new', 'returning', 'regular'].map((standing, at) => ({ event: events[at], relays, standing }))
  await publish(context.db.sql, publications)
  await enabled(new Publisher(context))
  await expect.poll(() => relay.written).toEqual(events.toReversed())
})
