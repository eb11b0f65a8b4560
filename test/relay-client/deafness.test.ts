import { expect, onTestFinished, test } from 'vitest'
import { RelayClient } from '../../src/relay-client/client.js'
import { HabitBook } from '../../src/relay-client/habits.js'
import { sharedController } from '../../src/runtime/signals.js'
import { makeEvent, makeEvents } from '../support/events.js'
import { forTest, testDialer } from '../support/network.js'
import { startRelay } from '../support/relay.js'

function lasting() {
  const stop = sharedController()
  onTestFinished(() => stop.abort())
  return stop.signal
}

async function follow(options = {}) {
  const relay = await forTest(startRelay(options))
  const [heard, signal] = [new Set(), lasting()]
  const follower = new RelayClient(testDialer())
    .to({ url: relay.url, trusted: true }, { signal, timeoutMs: 2000 })
    .follower({
      filters: [{ kinds: [1] }],
      renewMs: 100,
      catchUp: { reach: () => 3600, lateness: 60 },
      take: (events) => events.map(({ id }) => heard.add(id)),
    })
  void follower.run(signal)
  return { relay, heard, subscription: follower.subscription }
}

test.each([
  ['forgets the subscription', (relay) => [...relay.peers].map((peer) => peer.subscriptions.clear())],
  ['closes it', (relay) => relay.closeSubscriptions()],
  ['leaves the socket half open', (relay) => relay.silenceConnections()],
  ['confirms, and never sends a live event', (relay) => Object.assign(relay, { broadcast: () => 0 })],
])('nothing is missed when a relay %s', async (_, deafen) => {
  const { relay, heard, subscription } = await follow({ events: [makeEvent()] })
  await expect.poll(() => subscription.isListening && heard.size).toBe(1)
  deafen(relay)
  relay.add(makeEvents(5, () => ({ created_at: Math.floor(Date.now() / 1000) + 1 })))
  await expect.poll(() => heard.size).toBe(6)
})

test.each([
  [{ refuseReads: 'blocked: not today' }, /not today/],
  [{ auth: 'read', members: [] }, /members only/],
  [{ intercept: () => true }, /did not finish its answer in time/],
  [{ closedForEose: true }, /closed the request/],
])('a subscription that is not confirmed does not count, and has a cause: %j', async (options, cause) => {
  const { relay, subscription } = await follow(options)
  await expect.poll(() => subscription.trouble).toMatch(cause)
  expect(subscription.isListening).toBe(false)
  expect(relay.received.filter(([verb]) => verb === 'AUTH').length).toBeLessThanOrEqual(1)
})

test('long lists are split on a relay that also wants an author or a tag in every filter', async () => {
  const intercept = ([verb, id, ...filters], peer) => {
    if (verb !== 'REQ' || filters.every((filter) => filter.authors || filter['#p'])) return false
    peer.send(['CLOSED', id, 'ERROR: bad req: filter validation failed: filter must have an author or a tag'])
    return true
  }
  const { url } = await forTest(startRelay({ maxKinds: 3, intercept }))
  const subscription = new RelayClient(testDialer())
    .to({ url, trusted: true }, { signal: lasting() })
    .subscription({ filters: [{ kinds: [1, 2, 3, 5, 6, 7, 8], '#p': [makeEvent().pubkey] }], onEvent: () => {} })
  void subscription.run(lasting())
  await expect.poll(() => subscription.isListening).toBe(true)
})

test('the other spelling is remembered, for the dial and for AUTH, by another process too', async () => {
  const stored = new Map()
  const store = {
    load: async () => stored,
    save: async (url, changes) => void stored.set(url, { ...stored.get(url), ...changes }),
  }
  const slashed = await forTest(startRelay({ path: '/nostr/' }))
  const exact = await forTest(startRelay({ auth: 'read', exactAuthUrl: true }))
  for (const _ of [1, 2]) {
    const client = new RelayClient(testDialer(), new HabitBook(store))
    for (const url of [slashed.url.slice(0, -1), `${exact.url}/`])
      expect(await client.to({ url, trusted: false }, { signal: lasting() }).query({ kinds: [1] })).toEqual([])
    await expect.poll(() => stored.size).toBe(2)
  }
  expect(slashed.requests.map(({ url }) => url)).toEqual(['/nostr', '/nostr/', '/nostr/'])
  expect(exact.received.filter(([verb]) => verb === 'AUTH')).toHaveLength(3)
})

test('a relay whose messages inflate beyond measure is read without compression', async () => {
  const events = makeEvents(1, () => ({ content: 'x'.repeat(2 ** 20) }))
  const rewrite = (message, peer) => Array(message[0] === 'EVENT' && peer.socket.extensions ? 40 : 1).fill(message)
  const relay = await forTest(startRelay({ events, compress: true, rewrite }))
  const client = new RelayClient(testDialer()).to(
    { url: relay.url, trusted: false },
    { signal: lasting(), socket: { compress: true } },
  )
  expect(await client.query({ kinds: [1] })).toBeUndefined()
  expect(await client.query({ kinds: [1] })).toEqual(events)
})
