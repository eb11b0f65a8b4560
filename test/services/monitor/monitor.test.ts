import { describe, expect, test } from 'vitest'
import { now } from '../../../src/runtime/clock.js'
import { ONCE } from '../../../src/runtime/component.js'
import { Monitor } from '../../../src/services/monitor/monitor.js'
import { publish } from '../../../src/store/publishing/outbox.js'
import { latestCheck } from '../../../src/store/relays/checks.js'
import { insertRelays } from '../../../src/store/relays/relays.js'
import { storeCheck } from '../../support/checks.js'
import { enabled, testContext } from '../../support/context.js'
import { isGenuine, makeEvents } from '../../support/events.js'
import { forTest, refusingHost, tcpListener } from '../../support/network.js'
import { startRelay } from '../../support/relay.js'

const signal = new AbortController().signal

async function setUp(settings = {}, argument = ONCE, beside?) {
  const context = await testContext(settings, beside)
  const monitor = await enabled(new Monitor(context), argument)
  const { sql } = context.db
  return {
    context,
    monitor,
    sql,
    add: (...urls) =>
      insertRelays(
        sql,
        urls.map((url) => ({ url, source: 'api' })),
      ),
    checks: async () => (await sql`select count(*) from relay_metadata`)[0].count,
    published: async (kind) =>
      (await sql`select json from own_events where kind = ${kind}`).map(({ json }) => JSON.parse(json)),
  }
}

async function relayAt(behaviour = {}) {
  const relay = await forTest(startRelay(behaviour))
  return { relay, url: `${relay.url}/` }
}

/** A relay whose answer to a read waits until `release()`. */
async function heldRelay() {
  const held = []
  const intercept = (message, peer) => message[0] === 'REQ' && held.push(() => peer.handle(message)) > 0
  const { relay, url } = await relayAt({ intercept })
  const release = () => {
    relay.set({ intercept: undefined })
    for (const answer of held) answer()
  }
  return { relay, url, held, release }
}

const subjects = (events) => events.map(({ tags }) => tags[0][1]).sort()

describe('the sweep', () => {
  test('one run checks all that is due, and reports only what opened', async () => {
    const { url } = await relayAt()
    const target = await relayAt()
    const { monitor, add, published, sql } = await setUp({ nostr: { nip66_relays: [target.url] } })
    await add(url, `ws://${await refusingHost()}/`, 'ws://hidden.onion/', 'wss://no-name-server.test/')

    expect(await monitor.runOnce(signal)).toMatchObject({ checked: 3, online: 1, offline: 1, unknown: 1, published: 1 })
    const [reports, [announcement]] = [await published(30166), await published(10166)]
    expect(subjects(reports)).toEqual([url])
    expect([...reports, announcement].every(isGenuine)).toBe(true)
    expect(announcement.tags.filter(([name]) => name === 'n')).toEqual([['n', 'clearnet']])
    expect(await sql`select relay_url from outbox`).toEqual([{ relay_url: target.url }, { relay_url: target.url }])

    expect(await monitor.runOnce(signal)).toMatchObject({ checked: 0 })
    expect(await published(10166)).toEqual([announcement])
  })

  test('a run takes up what is old enough, but leaves the long dead to their back-off', async () => {
    const { url } = await relayAt()
    const dead = `ws://${await refusingHost()}/`
    const { monitor, sql } = await setUp({ monitor: { selection: { min_age_since_check: 0 } } })
    await storeCheck(sql, url)
    for (const age of [86_400, 60]) await storeCheck(sql, dead, { online: false, checkedAt: now() - age })
    expect(await monitor.runOnce(signal)).toMatchObject({ checked: 1, online: 1 })
  })

  test('a new relay is checked without waiting for a cycle, also after disable and enable', async () => {
    const { monitor, add, checks } = await setUp({}, null)
    await add((await relayAt()).url)
    await expect.poll(checks).toBe(1)
    await monitor.disable()
    await monitor.enable({ first: false })
    await add((await relayAt()).url)
    await expect.poll(checks).toBe(2)
  })

  test('a relay that wants payment before it opens is online, with no report, and its aliases are seen', async () => {
    const { url } = await relayAt({ refuseUpgrade: { status: 402 } })
    const { monitor, add } = await setUp()
    await add(url, `${url}word`)
    expect(await monitor.runOnce(signal)).toMatchObject({ online: 2, aliases: 1, published: 0 })
  })

  test('a relay that keeps giving no verdict backs off, unless the fault is an outage of ours', async () => {
    const { url } = await relayAt({ refuseUpgrade: { status: 429 } })
    const { monitor, sql } = await setUp()
    for (const each of [url, 'wss://no-name-server.test/']) {
      await storeCheck(sql, each, { online: null, checkedAt: now() - 3600 })
    }
    await monitor.runOnce(signal)
    const delays = await sql`select next_check_at - checked_at as delay from relays order by id`
    expect(delays).toEqual([{ delay: 7200 }, { delay: 300 }])
  })

  test('one failure of a relay that was online gets a second look', async () => {
    const { url } = await relayAt({ refuseUpgrade: { status: 502, times: 1 } })
    const { monitor, sql } = await setUp()
    await storeCheck(sql, url, { checkedAt: now() - 7200 })
    expect(await monitor.runOnce(signal)).toMatchObject({ checked: 1, online: 1 })
  })

  test("only the operator's own relays may be private, and denied hosts are left alone", async () => {
    const [home, other, denied] = [await relayAt(), await relayAt(), await relayAt({ host: '127.0.0.5' })]
    const network = { allow_private: ['127.0.0.5'], deny_hosts: ['127.0.0.5'] }
    const { monitor, add } = await setUp({ network, nostr: { relays: [home.relay.url] } })
    await add(home.url, other.url, denied.url)
    expect(await monitor.runOnce(signal)).toMatchObject({ online: 1, unknown: 2, offline: 0 })
    expect([other.relay.requests, denied.relay.requests]).toEqual([[], []])
    await expect(monitor.check(home.url, { maxAge: 3600 })).rejects.toMatchObject({ code: 'blocked' })
  })

  test('the report on a denied host or an alias is withdrawn, and that on a dead relay stays', async () => {
    const { url } = await relayAt()
    const [alias, denied, dead] = [`${url}word`, 'ws://127.0.0.5/', `ws://${await refusingHost()}/`]
    const { monitor, context, add, sql, published } = await setUp({ network: { deny_hosts: ['127.0.0.5'] } })
    await add(url, alias, denied, dead)
    for (const d of [alias, denied, dead]) {
      const event = await context.signer.sign({ kind: 30166, created_at: now() - 60, tags: [['d', d]], content: '' })
      await publish(sql, [{ event, relays: [] }])
    }
    await monitor.runOnce(signal)
    expect(subjects(await published(30166))).toEqual([url, dead].sort())
  })

  test('a proxy that is down degrades the monitor, and marks nothing offline', async () => {
    const [host, port] = (await refusingHost()).split(':')
    const { monitor, add } = await setUp({ network: { tor: { enabled: true, host, port: Number(port) } } })
    await add('ws://hidden.onion/')
    expect(await monitor.runOnce(signal)).toMatchObject({ unknown: 1, offline: 0 })
    expect(monitor.health()).toMatchObject({ status: 'degraded', detail: expect.stringContaining('tor proxy is down') })
  })

  test.each([
    ['a 404', 1, (relay) => relay.set({ refuseUpgrade: { status: 404 } })],
    ['a 503', 0, (relay) => relay.set({ refuseUpgrade: { status: 503 } })],
    ['a 408', 0, (relay) => relay.set({ refuseUpgrade: { status: 408 } })],
    ['a refused connection', 0, (relay) => void relay.stop()],
  ])('a path whose made-up sibling gets %s has %i reports', async (_, published, turn) => {
    const { relay, url } = await relayAt({ onRequest: () => turn(relay) })
    const { monitor, add } = await setUp()
    await add(`${url}word`)
    expect(await monitor.runOnce(signal)).toMatchObject({ online: 1, published })
  })

  test('thousands of invented paths cost few checks and no reports, while real path relays are kept', async () => {
    const [ordinary, french] = makeEvents(2, (n) => ({ created_at: 1000 - n }))
    const { relay, url } = await relayAt({
      events: [ordinary, french],
      onRequest: (request, response) =>
        !!response.end(
          JSON.stringify(request.url === '/inbox' ? { name: 'Inbox' } : { name: 'Main', icon: request.url }),
        ),
      rewrite: (message, peer) => [
        message[0] === 'EVENT' && peer.request.url === '/fr' ? ['EVENT', message[1], french] : message,
      ],
    })
    const { monitor, add, published } = await setUp()
    await add(...Array.from({ length: 3000 }, (_, n) => `${url}word-${n}`), `${url}inbox`, `${url}fr`)

    const { checked } = await monitor.runOnce(signal)
    expect(checked).toBeLessThan(30)
    expect(relay.stats.connections).toBeLessThan(60)
    expect(subjects(await published(30166))).toEqual([url, `${url}fr`, `${url}inbox`])
  })
})

describe('several processes', () => {
  test('each relay is checked once, and a host gets no more at once than it may', async () => {
    const settings = { monitor: { concurrency: { batch_size: 1, per_host: 2 } } }
    const first = await setUp(settings, null)
    await setUp(settings, null, first.context)
    const relays = await Promise.all(Array.from({ length: 12 }, () => relayAt()))
    const connectionsAtOnce = []
    let open = 0
    const crowded = await tcpListener((socket) => {
      connectionsAtOnce.push(++open)
      setTimeout(() => {
        open--
        socket.end('HTTP/1.1 429 Busy\r\n\r\n')
      }, 150)
    })
    await first.add(...relays.map(({ url }) => url), ...[1, 2, 3, 4, 5, 6].map((n) => `ws://${crowded.host}/p${n}`))

    await expect.poll(first.checks).toBe(18)
    expect(relays.map(({ relay }) => relay.stats.connections)).toEqual(Array(12).fill(1))
    expect(Math.max(...connectionsAtOnce)).toBeLessThanOrEqual(2)
  })

  test('a check that is cut short is no verdict, and another process makes it', async () => {
    const { url, held, release } = await heldRelay()
    const first = await setUp({}, null)
    await first.add(url)
    await expect.poll(() => held.length).toBe(1)
    await first.monitor.disable()
    expect(await first.checks()).toBe(0)
    release()
    await setUp({}, null, first.context)
    await expect.poll(async () => (await latestCheck(first.sql, url))?.check.readable).toBe(true)
  })

  test('a job shares the check that another process has under way', async () => {
    const { relay, url, held, release } = await heldRelay()
    const sweeping = await setUp({}, null)
    const { monitor, context } = await setUp({}, ONCE, sweeping.context)
    await sweeping.add(url)
    await expect.poll(() => held.length).toBe(1)
    const lease = context.cluster.lease.bind(context.cluster)
    context.cluster.lease = (names) => lease(names).finally(release)
    expect(await monitor.check(url, { maxAge: 0 })).toMatchObject({ readable: true })
    expect(relay.stats.connections).toBe(1)
  })
})

describe('on request', () => {
  test('a young check is reused, equal ones in flight are shared, and 0 checks anew', async () => {
    const { relay, url } = await relayAt({ delay: { read: 300 } })
    const { monitor, published } = await setUp()
    const [first, second] = await Promise.all([relay.url, url].map((typed) => monitor.check(typed, { maxAge: 60 })))
    expect(second).toEqual(first)
    expect(await monitor.check(url, { maxAge: 600 })).toEqual(first)
    expect(relay.stats.connections).toBe(1)
    await monitor.check(url, { maxAge: 0 })
    expect(relay.stats.connections).toBe(2)
    expect(subjects(await published(30166))).toEqual([url])
  })

  test('one customer who gives up does not end the check for another', async () => {
    const { url, held, release } = await heldRelay()
    const { monitor } = await setUp()
    const impatient = new AbortController()
    const [first, second] = [impatient.signal, signal].map((own) => monitor.check(url, { maxAge: 0, signal: own }))
    await expect.poll(() => held.length).toBe(1)
    impatient.abort(new Error('cancelled'))
    await expect(first).rejects.toThrow('cancelled')
    release()
    expect(await second).toMatchObject({ readable: true })
  })

  test('a full sweep does not hold it up', async () => {
    const hanging = await tcpListener()
    const { monitor, add, checks } = await setUp(
      { monitor: { timeouts: { clearnet: 600 }, concurrency: { max_parallel: 1 } } },
      null,
    )
    await add(`ws://${hanging.host}/`, `ws://${hanging.host}/inbox`)
    await expect.poll(() => hanging.sockets.size).toBe(1)
    expect(await monitor.check((await relayAt()).url, { maxAge: 0 })).toMatchObject({ online: true })
    expect([await checks(), hanging.sockets.size]).toEqual([1, 1])
  })

  test('a URL that its host has no room for is not dialled again within max_age', async () => {
    const { relay, url } = await relayAt()
    const { monitor, add, checks } = await setUp()
    await add(...Array.from({ length: 200 }, (_, n) => `${url}made-up-${n}`))
    for (const _ of [1, 2])
      expect(await monitor.check(`${url}one-more`, { maxAge: 60 })).toMatchObject({ online: true })
    expect([await checks(), relay.requests.filter(({ upgrade }) => upgrade).length]).toEqual([0, 1])
  })

  test('a private check leaves no trace', async () => {
    const { relay, url } = await relayAt()
    const { monitor, context, sql } = await setUp()
    expect(await monitor.check(url, { maxAge: 0, private: true })).toMatchObject({ online: true })
    expect(await sql`select 1 from relays union all select 1 from own_events union all select 1 from nip66`).toEqual([])
    expect(JSON.stringify(context.logs)).not.toContain(`:${relay.port}`)
  })

  test('with the loop off it answers and publishes nothing; nonsense is refused', async () => {
    const { monitor, published } = await setUp({ monitor: { enabled: false } })
    expect(await monitor.check((await relayAt()).url, { maxAge: 0 })).toMatchObject({ online: true })
    expect(await published(30166)).toEqual([])
    await expect(monitor.check('not a url', { maxAge: 0 })).rejects.toMatchObject({ code: 'invalid' })
  })

  test("a relay's hostile text is stored as text", async () => {
    const nasty = "\0\ud800'); drop table relays; --"
    const { url } = await relayAt({ nip11: { name: nasty, [nasty]: 1 }, write: () => nasty })
    const { monitor, sql } = await setUp()
    const check = await monitor.check(url, { maxAge: 0 })
    expect(check.errors.write).toContain('drop table')
    expect((await latestCheck(sql, url)).check).toEqual(check)
  })
})
