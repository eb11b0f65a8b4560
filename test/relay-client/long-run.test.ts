// What only shows in a process that has been running for a while.
import { setFlagsFromString } from 'node:v8'
import { runInNewContext } from 'node:vm'
import pLimit from 'p-limit'
import { expect, onTestFinished, test } from 'vitest'
import { Backlog } from '../../src/relay-client/backlog.js'
import { RelayClient } from '../../src/relay-client/client.js'
import { HabitBook } from '../../src/relay-client/habits.js'
import { pause } from '../../src/runtime/clock.js'
import { sharedController } from '../../src/runtime/signals.js'
import { makeEvent, makeEvents } from '../support/events.js'
import { forTest, tcpListener, testDialer } from '../support/network.js'
import { startRelay } from '../support/relay.js'
import { startSocksProxy } from '../support/socks-proxy.js'

function lasting() {
  const stop = sharedController()
  onTestFinished(() => stop.abort())
  return stop.signal
}

const to = ({ url }, options = {}, client = new RelayClient(testDialer())) =>
  client.to({ url, trusted: true }, { signal: lasting(), ...options })

test('a subscription whose renewals are refused as too fast is kept, but no longer counts', async () => {
  const relay = await forTest(startRelay())
  const heard = []
  const subscription = to(relay).subscription({
    filters: [{ kinds: [1] }],
    renewMs: 50,
    onEvent: (json) => heard.push(json),
  })
  void subscription.run(lasting())
  await expect.poll(() => subscription.isListening).toBe(true)
  relay.options.refuseReads = 'rate-limited: slow down'
  await expect.poll(() => subscription.trouble, { timeout: 4000 }).toMatch(/slow down/)
  expect(subscription.isListening).toBe(false)
  relay.broadcast(makeEvent())
  await expect.poll(() => heard.length).toBe(1)
  relay.options.refuseReads = undefined
  await expect.poll(() => subscription.isListening).toBe(true)
  await expect.poll(() => [...relay.peers][0].subscriptions.size).toBe(1)
})

test('whoever takes a huge page can ask the relay that is being held back for it', async () => {
  const events = makeEvents(40, () => ({ content: 'x'.repeat(2 ** 20) }))
  const home = to(await forTest(startRelay({ events })))
  const taken = new Set()
  const take = async (some) => {
    expect(await home.query({ kinds: [5] })).toEqual([])
    for (const { id } of some) taken.add(id)
  }
  const catchUp = { reach: () => Infinity, lateness: 0 }
  const reading = home.follower({ filters: [{ kinds: [1] }], unverified: true, take, catchUp }).readStored()
  await expect.poll(() => taken.size, { timeout: 10_000 }).toBe(40)
  expect(await reading).toEqual([])
})

test('an event is published although the relay no longer offers the login that it took', async () => {
  const relay = await forTest(startRelay({ auth: 'optional' }))
  const home = to(relay, { timeoutMs: 500 })
  await home.query({ kinds: [1] })
  relay.options.auth = undefined
  home.close()
  expect(await home.writer.publish(makeEvent())).toMatchObject({ outcome: 'accepted' })
})

test.each(['jobs', 'restarts'])('refusals in a row are counted over several %s', async (over) => {
  const relay = await forTest(startRelay({ write: () => 'rate-limited: slow down' }))
  const stored = new Map()
  const store = { load: async () => stored, save: async (url, habits) => void stored.set(url, habits) }
  const client = new RelayClient(testDialer())
  for (let round = 0; round < 5; round++) {
    const { writer } =
      over === 'jobs'
        ? to(relay, { private: true }, client)
        : to(relay, {}, new RelayClient(testDialer(), new HabitBook(store)))
    await writer.connect()
    await Promise.all(makeEvents(4).map((event) => writer.send(event, true)))
  }
  const sent = relay.received.filter(([verb]) => verb === 'EVENT').length
  expect(sent).toBeGreaterThan(4)
  expect(sent).toBeLessThan(10)
})

test('a relay that has begun to ignore broad filters is not taken for empty', async () => {
  const events = makeEvents(6, (index) => ({ created_at: 1000 + index, kind: 41_234 }))
  const relay = await forTest(startRelay({ events }))
  const client = new RelayClient(testDialer())
  const read = async () => {
    const ids = new Set()
    const sink = new Backlog([{}], { take: (some) => some.map(({ id }) => ids.add(id)) })
    await to(relay, {}, client).reader({}, sink).read({ since: 1, until: 2000 })
    await sink.room()
    return ids.size
  }
  expect(await read()).toBe(6)
  relay.options.broad = 'empty'
  relay.options.count = 'zero'
  expect(await read()).toBe(6)
})

test('1,000 closed connections through SOCKS leave memory', async () => {
  setFlagsFromString('--expose-gc')
  const gc = runInNewContext('gc')
  const { port } = await tcpListener((socket) => socket.resume())
  const proxy = await forTest(startSocksProxy({ 'hidden.onion': port }))
  const [dialer, signal, limit] = [testDialer({ tor: proxy.settings }), lasting(), pLimit(20)]
  const dial = async () =>
    new WeakRef(
      (await dialer.dial(new URL('ws://hidden.onion'), { trusted: false, signal, timeoutMs: 2000 })).destroy(),
    )
  const sockets = await Promise.all(Array.from({ length: 1000 }, () => limit(dial)))
  const countKept = async () => {
    await pause(200)
    gc()
    return sockets.filter((socket) => socket.deref()).length
  }
  await expect.poll(countKept, { timeout: 8000 }).toBe(0)
})
