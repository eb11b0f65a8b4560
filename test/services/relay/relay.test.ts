import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import NDK from '@nostr-dev-kit/ndk'
import { NRelay1 } from '@nostrify/nostrify'
import fc from 'fast-check'
import { NostrFetcher } from 'nostr-fetch'
import { Relay, useWebSocketImplementation } from 'nostr-tools/relay'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { WebSocket } from 'ws'
import { clientAddress } from '../../../src/net/client-address.js'
import { LIMITS } from '../../../src/services/relay/limits.js'
import { Reader } from '../../../src/services/relay/reader.js'
import { publish } from '../../../src/store/publishing/outbox.js'
import { announcePassing } from '../../../src/store/publishing/passing-events.js'
import { bulk, noise } from '../../support/archive.js'
import { forge, idsOf, makeEvent, makeEvents, makeKey } from '../../support/events.js'
import { lower, ownRelay } from './own-relay.js'

const job = (tags: string[][] = [], key = makeKey()) => makeEvent({ kind: 5760, tags }, key)
const resultOf = ({ id }, content = '{}') => makeEvent({ kind: 6760, tags: [['e', id]], content })

test('only verified, unexpired events reach the decision, and its answer is passed on', async () => {
  const accept = vi.fn(async ({ kind }) => {
    if (kind === 2) throw new Error('password=hunter2')
    return { ok: kind === 5760, message: kind === 5760 ? '' : 'restricted: jobs only' }
  })
  const client = await (await ownRelay({ accept })).connect()
  const write = async (event) => (await client.ask(event.id, 'EVENT', event)).slice(2).join(' ')
  const [key, request] = [makeKey(), job()]
  expect(await write(forge(request))).toBe('false invalid: the signature is wrong')
  expect(await write(job([['expiration', '5']]))).toBe('false invalid: the event has expired')
  expect(await write(job([['-']], key))).toMatch(/^false auth-required/)
  expect(accept).not.toHaveBeenCalled()
  expect(await write(request)).toBe('true ')
  expect(await write(makeEvent())).toBe('false restricted: jobs only')
  expect(await write(makeEvent({ kind: 2 }))).toMatch(/^false error: the relay could not/)
  await client.logIn(key)
  expect(await write(job([['-']], key))).toBe('true ')
})

test('a subscriber hears its own results from another process, once each, until it closes', async () => {
  const here = await ownRelay()
  const there = await ownRelay({ beside: here.context })
  const client = await here.connect()
  const [mine, other] = [job(), job()]
  const { id } = await client.query({ kinds: [6760, 7000], '#e': [mine.id] }, { '#e': [mine.id] })
  const everything = await client.query({ limit: 0 })
  const [progress, result] = [makeEvent({ kind: 7000, tags: [['e', mine.id]] }), resultOf(mine)]
  await announcePassing(there.sql, [progress])
  await there.own([resultOf(other), result])
  await expect.poll(() => client.eventsOf(id)).toEqual([progress, result])

  client.send('CLOSE', id)
  await client.query({ limit: 0, kinds: [] })
  await there.own([resultOf(mine, 'later')])
  await expect.poll(() => client.eventsOf(everything.id)).toHaveLength(4)
  expect(client.eventsOf(id)).toHaveLength(2)
})

test('results that commit while the database connections are cut still reach their subscriber', async () => {
  const { sql, connect, context } = await ownRelay()
  const client = await connect()
  const { id } = await client.query({ kinds: [6760] })
  const result = resultOf(job())
  await sql.begin(async (transaction) => {
    await publish(transaction, [{ event: result, relays: [] }])
    await transaction`select pg_terminate_backend(pid) from pg_stat_activity
      where datname = current_database() and pid <> pg_backend_pid()`
  })
  await expect.poll(() => client.eventsOf(id)).toEqual([result])
  await expect.poll(async () => (await client.query({})).events).toEqual([result])
  expect(context.logs.filter(({ level }) => level >= 50)).toEqual([])
})

test('works with the clients of nostr-tools and NDK', async () => {
  const { url, archive, own } = await ownRelay()
  const notes = makeEvents(20)
  await archive(notes)
  useWebSocketImplementation(WebSocket)
  vi.stubGlobal('WebSocket', WebSocket)
  const relay = await Relay.connect(url)
  const ndk = new NDK({ explicitRelayUrls: [url], enableOutboxModel: false, autoConnectUserRelays: false })
  onTestFinished(() => {
    relay.close()
    for (const each of ndk.pool.relays.values()) each.disconnect()
  })
  await ndk.connect()
  expect(idsOf([...(await ndk.fetchEvents({ kinds: [1] }))])).toEqual(idsOf(notes))

  const request = job()
  const heard = new Promise((resolve) => relay.subscribe([{ '#e': [request.id] }], { onevent: resolve }))
  await relay.publish(request)
  const result = resultOf(request)
  await own([result])
  expect(await heard).toMatchObject(result)
  expect(await relay.count([{ kinds: [1] }], {})).toBe(20)
})

test('Nostrify and nostr-fetch, which discard an EOSE with a hint, get none at /plain or with eose_hints off', async () => {
  const hinting = await ownRelay()
  const silent = await ownRelay({ beside: hinting.context, settings: { relay: { eose_hints: false } } })
  const notes = makeEvents(5)
  await hinting.archive(notes)
  vi.stubGlobal('WebSocket', WebSocket)
  for (const url of [`${hinting.url}/plain`, silent.url]) {
    const nostrify = new NRelay1(url)
    const fetcher = NostrFetcher.init({ webSocketConstructor: WebSocket })
    onTestFinished(() => fetcher.shutdown())
    onTestFinished(() => nostrify.close())
    expect(idsOf(await nostrify.query([{ kinds: [1] }]))).toEqual(idsOf(notes))
    // Without an EOSE it would outwait the test.
    const fetched = await fetcher.fetchAllEvents([url], { kinds: [1] }, {}, { abortSubBeforeEoseTimeoutMs: 600_000 })
    expect(idsOf(fetched)).toEqual(idsOf(notes))
  }
  for (const [{ relay, connect }, path, hints] of [
    [hinting, '/', true],
    [hinting, '/plainer', true],
    [hinting, '/plain/?a=b', false],
    [silent, '/', false],
  ] as const) {
    expect((await (await connect({}, path)).query({})).end).toEqual(['EOSE', 'q0', ...(hints ? [['finish']] : [])])
    expect(relay.document(path).supported_nips.includes(67)).toBe(hints)
  }
})

test('any message is answered or passed over, and none is an error of ours', async () => {
  const { connect, context } = await ownRelay()
  const client = await connect()
  const verb = fc.constantFrom('EVENT', 'AUTH', 'REQ', 'COUNT', 'CLOSE', 'NEG-OPEN', 'NEG-MSG', 'NEG-CLOSE')
  const text = fc.string({ unit: fc.constantFrom(...'a"\\\0{,\'', '\ud800') })
  const filter = fc.record(
    { '#t': fc.array(text), since: fc.double({ min: 0 }), limit: fc.nat() },
    { requiredKeys: [] },
  )
  const message = fc.tuple(
    verb,
    fc.oneof(text, fc.jsonValue()),
    fc.oneof(filter, fc.jsonValue()),
    fc.oneof(filter, text),
  )
  for (const each of fc.sample(message, { seed: 1, numRuns: 600 })) client.send(...each)
  for (const raw of ['', '{', 'null', '['.repeat(200_000) + ']'.repeat(200_000)]) client.ws.send(raw)
  expect((await client.query({})).end[0]).toBe('EOSE')
  expect(client.heard.filter(([, , reason]) => /^error/.test(reason))).toEqual([])
  expect(context.logs.filter(({ level }) => level >= 50)).toEqual([])
})

test('while disabled it refuses connections, and it can be enabled again', async () => {
  const { relay, connect } = await ownRelay()
  const closed = once((await connect()).ws, 'close')
  await relay.disable()
  expect((await closed)[0]).toBe(1001)
  await expect(connect()).rejects.toThrow('503')
  await relay.enable()
  expect((await (await connect()).query({})).hint).toBe('finish')
})

describe('limits', () => {
  test('on connections count the address that a proxy forwards', async () => {
    lower({ connectionsPerClient: 1, connections: 4 })
    const { connect } = await ownRelay()
    await connect({ 'x-forwarded-for': '10.0.0.1, 192.0.2.1' })
    await expect(connect({ 'x-forwarded-for': '10.0.0.2, 192.0.2.1' })).rejects.toThrow('429')
    await Promise.all([connect({ 'x-forwarded-for': '192.0.2.2' }), connect(), connect()])
    await expect(connect()).rejects.toThrow('503')
  })

  test('do not believe the headers of a client that connects directly', () => {
    const request = { socket: { remoteAddress: '::ffff:8.8.4.4' }, headers: { 'x-forwarded-for': '2001:db8::1' } }
    expect([clientAddress(request, false), clientAddress(request, true)]).toEqual(['8.8.4.4', '8193:3512:0:0'])
  })

  test('on subscriptions and on the size of a message', async () => {
    lower({ subscriptions: 2 })
    const client = await (await ownRelay()).connect()
    const [first] = [await client.query({}), await client.query({})]
    expect((await client.query({})).end[2]).toMatch(/^rate-limited/)
    client.send('CLOSE', first.id)
    expect((await client.query({})).end[0]).toBe('EOSE')
    client.ws.send('x'.repeat(LIMITS.messageBytes + 1))
    expect((await once(client.ws, 'close'))[0]).toBe(1009)
  })

  test('compress for so many connections, and stop inflating a message at the limit', async () => {
    lower({ compressedConnections: 1 })
    const { connect, archive } = await ownRelay()
    const note = makeEvent({ content: 'again '.repeat(10_000) })
    await archive([note])
    const [first, second] = [await connect(), await connect()]
    for (const client of [first, second]) expect((await client.query({})).events).toEqual([note])
    expect([first, second].map(({ ws }) => Math.round(ws._socket.bytesRead / 10_000))).toEqual([0, 6])

    const { _socket: socket } = first.ws
    first.ws.send('x'.repeat(20 * LIMITS.messageBytes))
    expect((await once(first.ws, 'close'))[0]).toBe(1009)
    expect(socket.bytesWritten).toBeLessThan(LIMITS.messageBytes / 10)
    await expect.poll(async () => (await connect()).ws.extensions).toBe('permessage-deflate')
  })

  test('refuse a flood, and serve another client meanwhile', async () => {
    lower({ messageBurst: 20, messagesPerSecond: 1 })
    const { connect } = await ownRelay()
    const [flooder, other] = [await connect(), await connect()]
    for (let count = 0; count < 200; count++) flooder.send('REQ', 'again', {})
    await expect.poll(() => flooder.heard.find(([verb]) => verb === 'CLOSED')?.[2]).toMatch(/^rate-limited/)
    expect((await other.query({})).end[0]).toBe('EOSE')
  })

  test('drop a subscriber that does not read, and no other', async () => {
    lower({ unsentBytes: { ...LIMITS.unsentBytes, perConnection: 2 ** 20 } })
    const { connect, own, context } = await ownRelay()
    const [slow, other] = [await connect(), await connect()]
    for (let count = 0; count < 20; count++) await slow.query({ limit: 0 })
    const { id } = await other.query({ limit: 0 })
    slow.ws.pause()
    const dropped = context.metrics.getSingleMetric('relaysonde_relay_dropped_total')
    let sent = 0
    while ((await dropped.get()).values.length === 0) {
      await own([makeEvent({ content: randomBytes(150_000).toString('base64') })])
      sent++
      await expect.poll(() => other.eventsOf(id).length).toBe(sent)
    }
    expect((await dropped.get()).values).toEqual([{ value: 1, labels: { cause: 'slow-reader' } }])
  })

  test('end a costly query with a reason', async () => {
    lower({ quickMs: 50, slowMs: 100 })
    const { connect, sql } = await ownRelay()
    const client = await connect()
    await sql.begin(async (transaction) => {
      await transaction`lock table event_deletions`
      expect((await client.query({})).end[2]).toMatch(/^blocked: the filter is too costly/)
    })
  })

  test('refuse a count or a set of too many events, and close an idle set', async () => {
    lower({ setSize: 3, reconciliationIdleMs: 100 })
    const { connect, archive } = await ownRelay()
    await archive(makeEvents(4, (index) => ({ created_at: index })))
    const { ask, heard } = await connect()
    expect((await ask('c', 'COUNT', 'c', {}))[2]).toMatch(/^blocked: more than 3/)
    expect((await ask('n', 'NEG-OPEN', 'n', {}, '61'))[2]).toMatch(/^blocked: more than 3/)
    expect((await ask('n', 'NEG-OPEN', 'n', { since: 1 }, '61'))[0]).toBe('NEG-MSG')
    await expect.poll(() => heard.at(-1)).toEqual(['NEG-ERR', 'n', 'closed: idle for too long'])
  })

  test('take the memory of an unread page back for a client that reads, and tell the loser when to try again', async () => {
    lower({ pageMemory: { assured: 0, perClient: 600_000, total: 600_000 } })
    const { connect, archive, context } = await ownRelay()
    // More than the system's buffers take.
    const large = bulk(400, 1000, (at) => ({ content: noise(50_000, at) }))
    await archive(large)
    const [idle, greedy, reader] = await Promise.all(
      [1, 2, 3].map((n) => connect({ 'x-forwarded-for': `127.1.0.${n}` })),
    )
    const held = async () =>
      (await context.metrics.getSingleMetricAsString('relaysonde_held_bytes')).match(/"pages"} (\d+)/)[1] * 1
    expect((await greedy.query({ limit: 5000 })).end[2]).toMatch(
      /^rate-limited: too many large pages.*try again in 5 seconds$/,
    )

    idle.ws.pause()
    idle.send('REQ', 'unread', {})
    await expect.poll(held).toBeGreaterThan(350_000)
    expect((await reader.query({ limit: 1000, since: large[398].created_at })).events).toHaveLength(2)
    expect(await held()).toBe(0)
    idle.ws.resume()
    await expect.poll(() => idle.heard.at(-1)).toEqual(['CLOSED', 'unread', expect.stringMatching(/^rate-limited/)])
  })

  test("answer one client's costly query while another's runs", async () => {
    lower({ quickMs: 50, briefMs: 30_000, slowMs: 60_000 })
    const { context } = await ownRelay()
    const reader = new Reader(context.db.url, context.shares)
    onTestFinished(() => reader.close())
    const sleep = (party, seconds) =>
      reader.run((sql) => sql`select pg_sleep(${seconds})`, { party, lifetime: new AbortController() })
    const flood = [sleep('flooder', 59).catch((error) => error)]
    await expect
      .poll(
        async () =>
          (
            await context.db.sql`
      select from pg_stat_activity where datname = current_database() and wait_event = 'PgSleep' and query_start < now() - interval '1 s'`
          ).length,
      )
      .toBe(1)
    context.shares.databaseTime.charge('flooder', 1e6)
    flood.push(sleep('flooder', 59).catch((error) => error))
    expect(await Promise.race([...flood, sleep('other', 0.2)])).toHaveLength(1)
  })

  test('make room on a full relay at the cost of the client with the most connections', async () => {
    lower({ connections: 3 })
    const { connect } = await ownRelay()
    const as = (n) => connect({ 'x-forwarded-for': `127.1.0.${n}` })
    const many = [await as(1), await as(1), await as(1)]
    expect((await (await as(2)).query({})).hint).toBe('finish')
    await expect.poll(() => many.map(({ ws }) => ws.readyState === ws.OPEN)).toEqual([true, true, false])
    await expect(as(2)).rejects.toThrow('503')
  })
})
