import { expect, test } from 'vitest'
import { ConnectionLimits } from '../../../src/net/connection-limits.js'
import { pause } from '../../../src/runtime/clock.js'
import { sharedController } from '../../../src/runtime/signals.js'
import { CarefulProber } from '../../../src/services/monitor/careful-prober.js'
import { Prober } from '../../../src/services/monitor/probe.js'
import { startDnsServer } from '../../support/dns-server.js'
import { testDialer } from '../../support/network.js'
import { startRelay } from '../../support/relay.js'

const { signal } = sharedController()
const several = (count, make) => Array.from({ length: count }, (_, n) => make(n))

async function dialerWith(zone, onTestFinished) {
  const dns = await startDnsServer(zone)
  onTestFinished(() => dns.stop())
  return testDialer({ dns_servers: [dns.address] })
}

/** One server for all `names`. `status` refuses an upgrade by its host and the connections that are open. */
async function sweep({ onTestFinished }, names: string[], status: (host: string, open: number) => number | false) {
  const relay = await startRelay({ delay: { read: 150 }, verify: false, record: false })
  onTestFinished(() => relay.stop())
  let refusals = 0
  const admit = relay.admit.bind(relay)
  relay.admit = (request, socket) => {
    const refusal = status(request.headers.host, relay.peers.size)
    if (!refusal) return admit(request, socket)
    refusals++
    socket.end(`HTTP/1.1 ${refusal} No\r\nContent-Length: 0\r\n\r\n`)
  }
  const dialer = await dialerWith({ '*': ['127.0.0.1'] }, onTestFinished)
  const prober = new CarefulProber(
    new Prober(dialer, { clearnet: 30 }, () => null),
    dialer,
    new ConnectionLimits(dialer, 4),
  )
  const seen = await Promise.all(
    names.map((name) => prober.probe(`ws://${name}:${relay.port}/`, { trusted: false, signal, skipWrite: true })),
  )
  const those = (online) => names.filter((_, n) => seen[n].check.online === online)
  return { offline: those(false), unknown: those(null), refusals, seen }
}

test.concurrent('150 relays on a server that takes 30 connections are online, and a dead one among them is not', async (t) => {
  const names = [...several(150, (n) => `r${n}.host.test`), 'dead.host.test']
  const { offline, unknown, refusals } = await sweep(
    t,
    names,
    (host, open) => (open >= 30 || /^dead/.test(host)) && 503,
  )
  expect([offline, unknown]).toEqual([['dead.host.test'], []])
  // Without limits, 120 would be.
  expect(refusals).toBeLessThan(75)
})

test.concurrent('the same holds for unrelated names on an address that takes three', async (t) => {
  const names = several(9, (n) => `site${n}.test`)
  expect(await sweep(t, names, (_, open) => open >= 3 && 502)).toMatchObject({ offline: [], unknown: [] })
})

test.concurrent('a server that shuts us out after a burst gives no verdict, and one that lets nobody in is down', async (t) => {
  const names = several(5, (n) => `r${n}.host.test`)
  let asked = 0
  const [banned, down] = await Promise.all([sweep(t, names, () => ++asked > 3 && 403), sweep(t, names, () => 503)])
  expect([banned.offline, banned.unknown.length, down.offline, down.refusals]).toEqual([[], 2, names, 5])
  expect(JSON.stringify(banned.seen)).toContain('our own checks may have overloaded its server (HTTP 403')
})

test.concurrent.for([
  ['one host', (n) => `ws://one.test/${n}`, false, 4],
  ['one domain', (n) => `ws://r${n}.one.test:${1000 + n}/`, false, 20],
  ['one address', (n) => `ws://site${n}.test/`, false, 20],
  ['an address that bears them, as a CDN does', (n) => `ws://site${n}.test/`, true, 160],
])('of 300 turns on %s, so many run at once', async ([, urlOf, isServed, most], { onTestFinished }) => {
  const dialer = await dialerWith({ '*': ['127.0.0.1'] }, onTestFinished)
  await Promise.all(several(300, (n) => dialer.resolver.resolve(new URL(urlOf(n)).hostname, false)))
  const limits = new ConnectionLimits(dialer, 4)
  const running = []
  const work = (turn) => new Promise((done) => running.push(() => done(isServed && turn.served())))
  const all = Promise.all(several(300, (n) => limits.inSlot(urlOf(n), { trusted: false, signal }, work)))
  const rounds = []
  for (let left = 300; left > 0; left -= rounds.at(-1)) {
    await pause(0)
    rounds.push(running.length)
    for (const end of running.splice(0)) end()
  }
  await all
  expect(Math.max(...rounds)).toBe(most)
})

test('an urgent turn goes first, and one that is given up leaves the queue', async () => {
  const limits = new ConnectionLimits(testDialer(), 1)
  const order = []
  const impatient = new AbortController()
  const take = (name, options = {}) =>
    limits.inSlot('ws://127.0.0.1:1/', { trusted: false, signal, ...options }, async () => {
      await pause(0)
      impatient.abort()
      order.push(name)
    })
  const turns = [
    take('first'),
    take('gone', { signal: impatient.signal }),
    take('last'),
    take('urgent', { urgent: true }),
  ]
  await Promise.allSettled(turns)
  expect(order).toEqual(['first', 'urgent', 'last'])
})
