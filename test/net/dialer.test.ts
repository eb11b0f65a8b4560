import { expect, test } from 'vitest'
import { RelayConnection } from '../../src/net/relay-connection.js'
import { parseHosts } from '../../src/net/resolver.js'
import { startDnsServer } from '../support/dns-server.js'
import { forTest, refusingHost, tcpListener, testDialer } from '../support/network.js'
import { startRelay } from '../support/relay.js'

async function open(dialer, url, options = {}) {
  const result = await RelayConnection.open(dialer, url, { trusted: false, timeoutMs: 30_000, ...options })
  if (!(result instanceof RelayConnection)) return result
  result.close()
  return { kind: 'open' }
}

test("a stranger's URL never reaches a private address, however it is spelt; the operator's does", async () => {
  const relay = await forTest(startRelay())
  const dns = await forTest(startDnsServer({ 'inside.test': ['127.0.0.1'] }))
  const dialer = testDialer({ allow_private: [], dns_servers: [dns.address] })
  for (const host of [
    '127.0.0.1',
    '2130706433',
    '127.1',
    '[::ffff:127.0.0.1]',
    'localhost',
    'a.localhost.',
    'inside.test',
  ]) {
    const url = `ws://${host}:${relay.port}`
    expect(await open(dialer, url), host).toMatchObject({ kind: 'blocked', isOurs: true })
    expect(await dialer.vet(url)).toMatchObject({ kind: 'blocked' })
  }
  expect(relay.requests).toEqual([])
  expect(await dialer.vet('ws://dead.test')).toBeUndefined()
  expect(await open(dialer, `ws://inside.test:${relay.port}`, { trusted: true })).toEqual({ kind: 'open' })
  expect(relay.requests[0].headers).toMatchObject({
    host: `inside.test:${relay.port}`,
    'user-agent': expect.stringMatching(/^Relaysonde\//),
  })
})

test('a name that changes its address between lookups, or has a forbidden one too, only reaches the allowed one', async () => {
  const relay = await forTest(startRelay({ host: '127.0.0.2' }))
  const forbidden = await tcpListener(undefined, '127.0.0.3', relay.port)
  let lookups = 0
  const dns = await forTest(
    startDnsServer({
      'shifty.test': (type) => [type === 1 && lookups++ === 0 ? '127.0.0.2' : '127.0.0.3'],
      'mixed.test': ['127.0.0.3', '127.0.0.2'],
    }),
  )
  const settings = { allow_private: ['127.0.0.2'], dns_servers: [dns.address] }
  expect(await open(testDialer(settings), `ws://shifty.test:${relay.port}`)).toEqual({ kind: 'open' })
  expect(await open(testDialer(settings), `ws://shifty.test:${relay.port}`)).toMatchObject({ kind: 'blocked' })
  expect(await open(testDialer(settings), `ws://mixed.test:${relay.port}`)).toEqual({ kind: 'open' })
  expect(forbidden.sockets.size).toBe(0)
})

test('a denied host is not even looked up', async () => {
  const dns = await forTest(startDnsServer())
  const dialer = testDialer({ deny_hosts: ['quiet.test'], dns_servers: [dns.address] })
  expect(await open(dialer, 'wss://relay.quiet.test.', { trusted: true })).toMatchObject({ kind: 'blocked' })
  expect(dns.asked).toEqual([])
})

test('a dead address does not hide a living one', async () => {
  const relay = await forTest(startRelay())
  const dns = await forTest(startDnsServer({ 'two.test': ['127.0.0.9', '127.0.0.1'] }))
  const trace = {}
  await open(testDialer({ dns_servers: [dns.address] }), `ws://two.test:${relay.port}`, { trace })
  expect(trace).toMatchObject({ address: '127.0.0.1' })
})

test('a living name is answered while a thousand dead ones still wait', async () => {
  const dns = await forTest(startDnsServer({ 'alive.test': ['127.0.0.1'], '*': 'silent' }))
  const { resolver } = testDialer({ dns_servers: [dns.address] })
  let givenUp = 0
  for (let n = 0; n < 1000; n++) {
    resolver.resolve(`dead${n}.test`, false).catch(() => givenUp++)
    if (n % 50 === 0) await new Promise(setImmediate)
  }
  expect(await resolver.resolve('alive.test', false)).toEqual(['127.0.0.1'])
  expect(givenUp).toBe(0)
})

test('failures say whose they are', async () => {
  const dns = await forTest(startDnsServer())
  const dialer = testDialer({ dns_servers: [dns.address] })
  const silent = `ws://${(await tcpListener()).host}`
  const babbling = `ws://${(await tcpListener((socket) => socket.end('SSH-2.0\r\n'))).host}`
  const busy = await forTest(startRelay({ refuseUpgrade: { status: 429, retryAfter: 7 } }))

  expect(await open(dialer, 'ws://gone.test')).toMatchObject({ kind: 'dns', isOurs: false })
  expect(await open(dialer, `ws://${await refusingHost()}`)).toMatchObject({ kind: 'connect', isOurs: false })
  expect(await open(dialer, silent, { timeoutMs: 1000 })).toMatchObject({ kind: 'silent', isOurs: false })
  expect(await open(dialer, babbling)).toMatchObject({ kind: 'protocol' })
  expect(await open(dialer, busy.url)).toMatchObject({ kind: 'http', status: 429, retryAfter: 7 })
  expect(await open(dialer, silent, { signal: AbortSignal.abort() })).toMatchObject({ kind: 'cancelled', isOurs: true })
})

test('the hosts file is read with its comments and aliases', () => {
  expect(Object.fromEntries(parseHosts('# top\r\n127.0.0.5\tAttic loft # old\r\n::1 attic\nnonsense x'))).toEqual({
    attic: ['127.0.0.5', '::1'],
    loft: ['127.0.0.5'],
  })
})

test('a dial that is held to one IP version does not fall back on the other', async () => {
  const { host } = await tcpListener()
  expect(await open(testDialer(), `ws://${host}`, { family: 6 })).toMatchObject({ kind: 'dns' })
})
