import { getPow } from 'nostr-tools/nip13'
import { describe, expect, test } from 'vitest'
import { now } from '../../../src/runtime/clock.js'
import { Prober } from '../../../src/services/monitor/probe.js'
import { checkSchema } from '../../../src/shapes/check.js'
import { makeAuthority } from '../../support/certificates.js'
import { startDnsServer } from '../../support/dns-server.js'
import { makeEvents } from '../../support/events.js'
import { forTest, httpListener, refusingHost, tcpListener, testDialer } from '../../support/network.js'
import { startRelay } from '../../support/relay.js'
import { startSocksProxy } from '../../support/socks-proxy.js'
import { startThirdPartyRelay } from '../../support/third-party-relay.js'

const authority = makeAuthority()
const saying = (pattern) => expect.stringMatching(pattern)

function prober(network = {}, seconds = 30) {
  const timeouts = { clearnet: seconds, tor: seconds, i2p: seconds, loki: seconds }
  const made = new Prober(testDialer(network, authority), timeouts, () => null)
  return async (url) =>
    checkSchema.parse(
      (await made.probe(new URL(url).href, { trusted: false, signal: new AbortController().signal })).check,
    )
}

const checkOf = async (behaviour, seconds?) => prober({}, seconds)((await forTest(startRelay(behaviour))).url)
const HEALTHY = { online: true, readable: true, writable: true }
const refusing = (reason) => ({ write: () => reason })

describe('verdicts', () => {
  test("a relay that drops a connection's first frames is asked once more, outside the timing", async () => {
    // Only the write gets through at first, so that the connection does not seem deaf.
    const check = await checkOf({
      intercept: ([verb], peer) => verb === 'REQ' && !peer.hasWritten,
      rewrite(message, peer) {
        peer.hasWritten ||= message[0] === 'OK'
        return [message]
      },
    })
    expect(check).toMatchObject({ ...HEALTHY, errors: {} })
    expect(check.rtt.read).toBeLessThan(3000)
  })

  test.each([
    ['is empty', {}],
    ['has events', { events: makeEvents(3) }],
    ['sends an OK of three elements', { write: 'short' }],
    ['says that nobody heard the event', { write: 'mute' }],
    ['ends a page with an empty CLOSED', { closedForEose: true }],
    ['refuses broad filters', { broad: 'refuse' }],
    ['offers a login that it does not need', { auth: 'optional' }],
    ['wants a User-Agent, and types its document as JSON', { needsUserAgent: true, nip11Type: 'application/json' }],
    [
      'greets with a stern NOTICE',
      { delay: { read: 50 }, onConnect: (peer) => peer.send(['NOTICE', 'restricted: behave']) },
    ],
    ['claims what it does not enforce', { nip11: { limitation: { auth_required: true, payment_required: true } } }],
  ])('a relay that %s is healthy and open', async (_, behaviour) => {
    const check = await checkOf(behaviour)
    expect(check).toMatchObject({ ...HEALTHY, nip11: expect.any(Object) })
    expect(check.requirements).toEqual({ auth: false, payment: false, pow: false, writes: false })
    expect(check.errors).toEqual({})
  })

  test.each([
    ['wants a login', { auth: 'all', reasonPrefix: 'ERROR: ' }, { ...HEALTHY, requirements: { auth: true } }],
    ['challenges late', { auth: 'write', lateChallenge: true }, { ...HEALTHY, requirements: { auth: true } }],
    [
      'lets only members in',
      { auth: 'all', members: [] },
      { readable: false, writable: false, requirements: { auth: true }, errors: { auth: saying(/members only/) } },
    ],
    [
      'wants payment without saying so in its document',
      { payment: true, nip11: { limitation: { payment_required: false } } },
      { readable: true, writable: false, rtt: { write: null }, requirements: { payment: true, writes: true } },
    ],
    [
      'has a list of writers',
      refusing('blocked: not on the list'),
      { writable: false, requirements: { writes: true } },
    ],
    ['keeps a kind for its members', refusing('restricted: only members may post this kind'), { writable: false }],
    ['takes few kinds', refusing('blocked: kind 20166 is not allowed'), { writable: null }],
    ['wants heavy work', { pow: 30 }, { writable: null, requirements: { pow: true }, errors: { write: saying(/30/) } }],
    ['limits our rate', refusing('rate-limited: slow down'), { writable: null, errors: { write: saying(/for now/) } }],
    ['takes no ephemeral events', refusing('blocked: no ephemeral events'), { writable: null }],
    [
      'wants a login before the upgrade',
      { refuseUpgrade: { status: 401 } },
      { readable: false, rtt: { open: null }, requirements: { auth: true } },
    ],
    ['wants payment before the upgrade', { refuseUpgrade: { status: 402 } }, { requirements: { payment: true } }],
    ['refuses reads', { refuseReads: 'restricted: write only' }, { readable: false, writable: true }],
    ['is broken inside', { refuseReads: 'error: database is down' }, { readable: null }],
    ['hangs up at once', { onConnect: (peer) => peer.socket.close(1008) }, { readable: null, writable: null }],
    [
      'serves a page for its document',
      { nip11: '<html>' },
      { ...HEALTHY, nip11: null, errors: { nip11: saying(/web page/) } },
    ],
    ['has no document', { nip11: null }, { ...HEALTHY, errors: { nip11: 'HTTP 404: Not Found' } }],
    [
      'has a huge document',
      { nip11: { name: 'x'.repeat(3e5) } },
      { ...HEALTHY, errors: { nip11: saying(/larger than/) } },
    ],
    [
      'floods',
      { intercept: (_, peer) => Array.from({ length: 1000 }, () => peer.send(['NOTICE', 'hi'])).length > 0 },
      { readable: null, errors: { read: saying(/floods/) } },
    ],
  ])('a relay that %s is online', async (_, behaviour, expected) => {
    expect(await checkOf(behaviour)).toMatchObject({ online: true, ...expected })
  })

  test('a WebSocket server that speaks no Nostr is offline, unless it has the document of a relay', async () => {
    const chatting = { onConnect: (peer) => peer.socket.send('["hello"]'), intercept: () => true }
    const echoing = { intercept: (message, peer) => !peer.send(message) }
    const [chat, echo, mute] = await Promise.all([
      checkOf({ ...chatting, nip11: { status: 'ok' } }, 2),
      checkOf({ ...echoing, nip11: null }, 2),
      checkOf(chatting, 2),
    ])
    const noRelay = { online: false, rtt: { open: null }, errors: { open: saying(/spoke no Nostr/) } }
    expect([chat, echo, mute]).toMatchObject([noRelay, noRelay, { online: true, readable: null }])
  })

  test('silence is neither yes nor no, and one silent step does not cost the other', async () => {
    const [noOk, noEose, noticeOnly] = await Promise.all([
      checkOf({ write: 'silent' }, 3),
      checkOf({ fault: () => ({ after: 0, how: 'silence' }) }, 3),
      checkOf({ intercept: ([verb], peer) => verb === 'EVENT' && !peer.send(['NOTICE', 'blocked: go away']) }),
    ])
    expect(noOk).toMatchObject({ ...HEALTHY, writable: null, errors: { write: saying(/no OK/) } })
    expect(noEose).toMatchObject({ ...HEALTHY, readable: null, errors: { read: saying(/no EVENT or EOSE/) } })
    expect(noticeOnly).toMatchObject({ writable: false, errors: { write: saying(/go away/) } })
  })

  test('a relay written elsewhere is healthy', async () => {
    expect(await prober()((await forTest(startThirdPartyRelay({}))).url)).toMatchObject(HEALTHY)
  })

  test('each write is a new ephemeral event, with light work done when asked', async () => {
    const relay = await forTest(startRelay())
    const check = prober()
    await check(relay.url)
    relay.set({ pow: 12 })
    expect(await check(relay.url)).toMatchObject({ writable: true, requirements: { pow: true } })
    expect(new Set(relay.written.map(({ id }) => id)).size).toBe(relay.written.length)
    expect(getPow(relay.written.at(-1).id)).toBeGreaterThanOrEqual(12)
    expect(relay.find()).toEqual([])
  })

  test('a round trip is never less than the delay of its own step', async () => {
    const { rtt } = await checkOf({ delay: { open: 60, read: 120, write: 180 } })
    expect([rtt.open >= 58, rtt.read >= 118, rtt.write >= 178]).toEqual([true, true, true])
  })

  test('what does not open is offline, with a reason, unless it only turns us away', async () => {
    const site = await httpListener((_, response) => response.end('<html>'))
    expect(await prober()(`ws://${await refusingHost()}`)).toMatchObject({
      online: false,
      errors: { open: saying(/refused/) },
    })
    expect(await prober()(`ws://${site.host}`)).toMatchObject({ online: false, errors: { open: saying(/web page/) } })
    expect(await prober({}, 0.3)(`ws://${(await tcpListener()).host}`)).toMatchObject({ online: false, readable: null })
    expect(await checkOf({ refuseUpgrade: { status: 403 } })).toMatchObject({
      online: false,
      nip11: { name: 'Test relay' },
      errors: { open: saying(/HTTP 403/) },
    })
    expect(await checkOf({ refuseUpgrade: { status: 429 } })).toMatchObject({ online: null })
    for (const nip11 of [null, { name: 'Not a relay' }]) {
      expect(await checkOf({ refuseUpgrade: { status: 401 }, nip11 })).toMatchObject({ online: null })
    }
  })
})

describe('TLS and DNS', () => {
  async function secureCheck(tls) {
    const relay = await forTest(startRelay({ tls }))
    const dns = await forTest(startDnsServer({ 'relay.test': ['127.0.0.1'] }))
    return { relay, check: await prober({ dns_servers: [dns.address] })(`wss://relay.test:${relay.port}`) }
  }

  test('a good certificate and the addresses are described', async () => {
    const tls = authority.issue(['relay.test'])
    expect((await secureCheck(tls)).check).toMatchObject({
      ...HEALTHY,
      nip11: { name: 'Test relay' },
      tls: { valid: true, expiresAt: tls.expiresAt, issuer: 'Test Authority', protocol: 'TLSv1.3' },
      dns: { a: ['127.0.0.1'], aaaa: [] },
    })
  })

  test.each([
    ['has expired', authority.issue(['relay.test'], { expiresAt: now() - 60 })],
    ['is self-signed', authority.issue(['relay.test'], { selfSigned: true })],
    ['is for another host name', authority.issue(['other.test'])],
    ['comes from an unknown authority', makeAuthority('Other').issue(['relay.test'])],
  ])('with a certificate that %s it is offline, and gets no request', async (fault, tls) => {
    const { relay, check } = await secureCheck(tls)
    expect(check).toMatchObject({ online: false, tls: { valid: false, expiresAt: tls.expiresAt } })
    expect(check.errors.ssl).toContain(fault)
    expect(relay.requests).toEqual([])
  })

  test('a relay with only an IPv6 address is found', async ({ skip }) => {
    const relay = await forTest(startRelay({ host: '::1' })).catch(() => skip('this machine has no IPv6 loopback'))
    const dns = await forTest(startDnsServer({ 'six.test': ['::1'] }))
    const check = await prober({ dns_servers: [dns.address] })(`ws://six.test:${relay.port}`)
    expect(check).toMatchObject({ ...HEALTHY, dns: { a: [], aaaa: ['::1'] } })
  })

  test('a lookup that times out is no verdict, and SERVFAIL is believed only the second time', async () => {
    const relay = await forTest(startRelay())
    let askedAt: number
    const hiccup = () => {
      askedAt ??= performance.now()
      return performance.now() - askedAt < 500 ? 'servfail' : ['127.0.0.1']
    }
    const dns = await forTest(startDnsServer({ 'slow.test': 'silent', 'hiccup.test': hiccup, 'lame.test': 'servfail' }))
    const check = (name, seconds?) => prober({ dns_servers: [dns.address] }, seconds)(`ws://${name}.test:${relay.port}`)
    expect(await Promise.all([check('slow', 0.3), check('hiccup'), check('lame')])).toMatchObject([
      { online: null, errors: { dns: saying(/timed out/) } },
      { online: true },
      { online: false, errors: { dns: saying(/SERVFAIL/) } },
    ])
  })

  test('a name without an address is offline only while other names resolve', async () => {
    const dns = await forTest(startDnsServer())
    const check = prober({ dns_servers: [dns.address] })
    expect(await check('wss://gone.test')).toMatchObject({ online: false, errors: { dns: saying(/no A or AAAA/) } })
    dns.broken = true
    expect(await check('wss://gone.test')).toMatchObject({ online: null, errors: { open: saying(/our own network/) } })
  })
})

describe('overlays', () => {
  test.each([
    ['tor', 'hidden.onion', false],
    ['i2p', 'hidden.i2p', false],
    ['loki', 'hidden.loki', true],
  ])('%s goes through its proxy, WebSocket and NIP-11 alike, with no lookup', async (network, host, isSecure) => {
    const relay = await forTest(startRelay({ tls: isSecure ? authority.issue([host]) : undefined }))
    const proxy = await forTest(startSocksProxy({ [host]: relay.port }))
    const dns = await forTest(startDnsServer())
    const check = prober({ [network]: proxy.settings, allow_private: [], dns_servers: [dns.address] })
    expect(await check(`${isSecure ? 'wss' : 'ws'}://${host}`)).toMatchObject({
      ...HEALTHY,
      network,
      nip11: { name: 'Test relay' },
      dns: null,
    })
    expect([proxy.asked, dns.asked]).toEqual([[host, host], []])
  })

  test('a proxy that is off, down or no proxy marks nothing offline', async () => {
    const [host, port] = (await refusingHost()).split(':')
    const impostor = await tcpListener((socket) => socket.end('HTTP/1.0 501 No\r\n\r\n'))
    for (const [tor, reason] of [
      [{ enabled: false }, /proxy is off \(network.tor.enabled\)/],
      [{ enabled: true, host, port: Number(port) }, /proxy is down/],
      [{ enabled: true, port: impostor.port }, /proxy is down/],
      [{ enabled: true, port: (await tcpListener()).port }, /proxy is down/],
    ]) {
      expect(await prober({ tor }, 0.5)('ws://hidden.onion')).toMatchObject({
        online: null,
        errors: { open: saying(reason) },
      })
    }
  })

  test('an unreachable host is offline only while the proxy still reaches others', async () => {
    const relay = await forTest(startRelay())
    const proxy = await forTest(startSocksProxy({ 'alive.onion': relay.port }))
    const check = prober({ tor: proxy.settings })
    await check('ws://alive.onion')
    expect(await check('ws://gone.onion')).toMatchObject({ online: false })
    delete proxy.routes['alive.onion']
    expect(await check('ws://gone.onion')).toMatchObject({ online: null })
  })
})
