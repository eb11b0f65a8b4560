import { expect, onTestFinished, test } from 'vitest'
import { ONCE } from '../../../src/runtime/component.js'
import { ConsensusAnswers } from '../../../src/services/consensus/answers.js'
import { Consensus } from '../../../src/services/consensus/consensus.js'
import { monitorQuerySchema } from '../../../src/shapes/monitor-list.js'
import { relayQuerySchema } from '../../../src/shapes/relay-state.js'
import { publish } from '../../../src/store/publishing/outbox.js'
import { storeCheck } from '../../support/checks.js'
import { enabled, testContext } from '../../support/context.js'
import { forge, makeKey } from '../../support/events.js'
import { announcement, relayUrl, report } from '../../support/monitors.js'
import { startRelay } from '../../support/relay.js'
import { several } from './evidence.js'

const [a, b] = ['a', 'b'].map(makeKey)

async function setUp(options = {}, argument?) {
  const relay = await startRelay(options)
  onTestFinished(() => relay.stop())
  const context = await testContext({ nostr: { nip66_relays: [`${relay.url}?token=hush`] } })
  const consensus = await enabled(new Consensus(context), argument)
  const answers = new ConsensusAnswers(context)
  const find = (query = {}) => answers.findRelays(relayQuerySchema.parse(query))
  const total = async () => (await find({ online: true })).total
  return { relay, context, consensus, answers, find, total }
}

test('catches up past a cap, then follows live, and scores without waiting for a cycle', async () => {
  const events = [announcement(a), ...several(60, (n) => report(a, relayUrl(n), { age: n >> 2 }))]
  const { relay, answers, total, consensus } = await setUp({ events, cap: 10 })
  await expect.poll(total).toBe(60)
  relay.add(report(b, relayUrl('late'), { age: 900 }), forge(report(b, relayUrl('forged'))))
  await expect.poll(total).toBe(61)
  await expect
    .poll(() => answers.listMonitors(monitorQuerySchema.parse({})))
    .toMatchObject({
      total: 2,
      monitors: [
        { pubkey: a.pubkey, frequency: 3600 },
        { pubkey: b.pubkey, frequency: null },
      ],
      analytics: [{ relayCount: 60, coverage: 1, standing: 'established' }, { relayCount: 1 }],
    })
  expect(consensus.health()).toEqual({ status: 'ok', relays: [{ url: `${relay.url}/`, connected: true }] })
})

test('hears what it missed after a CLOSED, an outage, lost database connections and being disabled', async () => {
  const { relay, context, consensus, total } = await setUp({ events: [report(a, relayUrl(0))], auth: 'read' })
  await expect.poll(total).toBe(1)
  relay.closeSubscriptions()
  relay.add(report(a, relayUrl(1), { age: 600 }))
  await expect.poll(total).toBe(2)

  await relay.stop()
  await expect.poll(() => consensus.health().status).toBe('degraded')
  relay.add(report(a, relayUrl(2)))
  await relay.start()
  await expect.poll(total).toBe(3)

  await context.db
    .sql`select pg_terminate_backend(pid) from pg_stat_activity where datname = current_database() and pid <> pg_backend_pid()`
  relay.add(report(a, relayUrl(3)))
  await expect.poll(total).toBe(4)

  await consensus.disable()
  await expect.poll(() => relay.peers.size).toBe(0)
  relay.add(report(a, relayUrl(4)))
  await consensus.enable({ first: false })
  await expect.poll(total).toBe(5)
})

test('of two processes one follows a relay, and the other takes over', async () => {
  const { relay, context, consensus, total } = await setUp({ events: [report(a, relayUrl(0))] })
  await expect.poll(total).toBe(1)
  await enabled(new Consensus(await testContext({ nostr: { nip66_relays: [relay.url] } }, context)))
  relay.add(report(a, relayUrl(1)))
  await expect.poll(total).toBe(2)
  const isFollower = ({ subscriptions }) =>
    [...subscriptions.values()].flat().some(({ kinds }) => kinds.includes(30166))
  expect([...relay.peers].filter(isFollower)).toHaveLength(1)
  await consensus.disable()
  relay.add(report(a, relayUrl(2)))
  await expect.poll(total).toBe(3)
})

test('a lone bot answers from its own voice, and knows when its own check fails', async () => {
  const context = await testContext()
  await enabled(new Consensus(context))
  const answers = new ConsensusAnswers(context)
  const own = { secret: context.key, pubkey: context.signer.pubkey }
  const url = 'ws://localhost:7777/'
  const events = [
    announcement(own),
    report(own, url, {
      age: 5,
      tags: [
        ['N', '42'],
        ['rtt-write', '30'],
      ],
    }),
  ]
  await publish(
    context.db.sql,
    events.map((event) => ({ event, relays: [] })),
  )
  await expect
    .poll(() =>
      answers.findRelays(relayQuerySchema.parse({ nips: '42', online: 'true', free: 'true', writable: 'true' })),
    )
    .toMatchObject({ total: 1, relays: [{ url, monitors: 1, rtt: { open: 100 }, support: { online: 1 } }] })

  await storeCheck(context.db.sql, url, { online: false })
  await expect
    .poll(() => answers.relayReport({ url, days: 1 }))
    .toMatchObject({ relay: { online: false, nips: [42] }, uptime: 0 })
})

test('one cycle reads, scores and decides, and leaves no connection', async () => {
  const events = [a, b].flatMap((key) => several(3, (n) => report(key, relayUrl(n))))
  const { relay, consensus, total } = await setUp({ events }, ONCE)
  expect(await consensus.runOnce(new AbortController().signal)).toMatchObject({
    monitors: 2,
    relays: 3,
    unreadRelays: 0,
  })
  expect(await total()).toBe(3)
  await expect.poll(() => relay.peers.size).toBe(0)
})
