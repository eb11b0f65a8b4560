import { describe, expect, test } from 'vitest'
import { DAY, now } from '../../../src/runtime/clock.js'
import { eventsAfter, locate } from '../../../src/store/archive/events.js'
import { idsOf, makeEvents } from '../../support/events.js'
import { ALL, relayWith, rig, START } from './rig.js'
import { events, stalled, stalling } from './scenes.js'

describe('a range', () => {
  test.each(['notice', 'real'])('gives exactly its events, also when asked again (NIP-77: %s)', async (negentropy) => {
    const { synchronizer, sync } = await rig()
    const relay = await relayWith({ events, cap: 50, negentropy })
    const range = { url: relay.url, trust: false, since: START + 10, until: START + 280, kinds: [1] }
    const progress = []
    const first = await sync(relay, { ...range, onProgress: (each) => progress.push(each) })
    expect(progress.at(-1)).toMatchObject({ found: 181, stored: 181 })
    await sync(relay)
    const second = await synchronizer.syncRange(range)
    expect(second.report).toEqual({ ...first, found: 181, stored: 0, rejected: 0 })
    const found = []
    for await (const batch of second.events()) found.push(...batch)
    expect(found).toEqual(
      relay.find({ since: range.since, until: range.until, kinds: [1] }).sort((a, b) => (a.id < b.id ? -1 : 1)),
    )
  })

  test.each(['notice', 'real'])('stops at maxEvents with a gap over the rest (NIP-77: %s)', async (negentropy) => {
    const { sync, storedIds } = await rig()
    const relay = await relayWith({ events, cap: 50, negentropy })
    const { found, gaps } = await sync(relay, { maxEvents: 120 })
    const stored = await storedIds()
    expect([found, stored.length]).toEqual([120, 120])
    expect(gaps).toMatchObject([{ reason: expect.stringContaining('limit of 120') }])
    expect(
      events.filter(
        ({ id, created_at }) => !stored.includes(id) && (created_at < gaps[0].since || created_at > gaps[0].until),
      ),
    ).toEqual([])
    expect(await sync(relay, { maxEvents: 300 })).toMatchObject({ found: 300, complete: true })
    expect(await sync(relay, { since: START, maxEvents: 120 })).toMatchObject({ found: 120, complete: false })
  })

  test('of large events that compress well is read back, and scanned, a few at a time', async () => {
    const large = makeEvents(4, (at) => ({ created_at: START + at, tags: [['long', 'x'.repeat(6_000_000)]] }))
    const { synchronizer, sql } = await rig()
    const relay = await relayWith({ events: large, hints: true })
    const batches = []
    for await (const batch of (await synchronizer.syncRange({ url: relay.url, trust: false, ...ALL })).events())
      batches.push(batch.map(({ id }) => id))
    expect(batches).toEqual([idsOf(large).slice(0, 3), idsOf(large).slice(3)])
    const scan = await eventsAfter(sql, 0, 100)
    expect([scan.events.length, scan.done]).toEqual([3, false])
  })

  test('is never called complete for seconds that have not come', async () => {
    const { sync } = await rig()
    const relay = await relayWith({ events })
    const cut = await sync(relay, { until: now() + DAY })
    expect(cut).toMatchObject({ found: 300, complete: true })
    expect(cut.until).toBeLessThanOrEqual(now())
    const barelyAhead = await sync(relay, { until: now() + 50 })
    expect([barelyAhead.complete, barelyAhead.until <= now()]).toEqual([true, true])
    const ahead = { since: now() + DAY, until: now() + 2 * DAY }
    expect((await sync(relay, ahead)).gaps).toEqual([{ ...ahead, reason: expect.stringContaining('future') }])
  })

  test('is refused for a blocked address, unless the operator wrote it', async () => {
    const { sync } = await rig({ network: { allow_private: [] } })
    const relay = await relayWith({ events })
    await expect(sync(relay)).rejects.toMatchObject({ code: 'blocked' })
    await expect(sync(relay, { since: 2, until: 1 })).rejects.toMatchObject({ code: 'invalid' })
    expect(relay.requests).toEqual([])
    expect(await sync(relay, { trust: true })).toMatchObject({ found: 300 })
  })

  test("is read with the bot's key only if the operator asked for it", async () => {
    const { sync, context } = await rig()
    const relay = await relayWith({ events, auth: 'read', members: [context.signer.pubkey] })
    expect(await sync(relay)).toMatchObject({ found: 0, complete: false })
    expect(JSON.stringify(relay.received)).not.toContain(context.signer.pubkey)
    expect(await sync(relay, { trust: true })).toMatchObject({ found: 300, complete: true })
  })

  test('of an offline relay is a gap, by default over the last day, and leaves no row', async () => {
    const { sync, sql } = await rig()
    const relay = await relayWith({})
    await relay.stop()
    const { since, until, gaps } = await sync(relay, { since: undefined, until: undefined })
    expect(until - since).toBe(DAY)
    expect(gaps).toEqual([{ since, until, reason: expect.stringContaining('connection refused') }])
    expect(await sql`select from archive_relays`).toHaveLength(0)
  })

  test('that is private leaves its relay and filter out of logs, coverage and locate', async () => {
    const { sync, sql, context } = await rig()
    const relay = await relayWith({ events })
    expect(await sync(relay, { private: true, kinds: [7] })).toMatchObject({ stored: 100 })
    expect(JSON.stringify(context.logs)).not.toContain(`:${relay.port}/`)
    expect(await sql`select from sync_coverage`).toHaveLength(0)
    expect(await locate(sql, { id: events[0].id }, 10)).toEqual([])
    await sync(relay)
    expect(await locate(sql, { pubkey: events[0].pubkey }, 10)).toMatchObject([{ events: 300 }])
  })

  test('can be cancelled, and frees its host', async () => {
    const { sync } = await rig()
    const relay = await stalling()
    const controller = new AbortController()
    const running = sync(relay, { signal: controller.signal })
    await stalled(relay)
    controller.abort(new Error('cancelled'))
    await expect(running).rejects.toThrow('cancelled')
    expect(await sync(relay)).toMatchObject({ found: 300, complete: true })
  })

  test('shares one connection to a host with those of other processes', async () => {
    const first = await rig()
    const second = await rig({}, { beside: first })
    const askers = []
    const relay = await relayWith({ events, cap: 50, intercept: (_, peer) => void askers.push(peer) })
    const reports = await Promise.all([
      first.sync(relay),
      second.sync({ url: `${relay.url}/inbox` }),
      first.sync(relay),
    ])
    expect(reports.map(({ found }) => found)).toEqual([300, 300, 300])
    const oneAfterAnother = askers.filter((peer, at) => peer !== askers[at - 1])
    expect(oneAfterAnother).toEqual([...new Set(askers)])
    expect(oneAfterAnother.length).toBeGreaterThanOrEqual(3)
  })

  test('that takes long lets another job at its host, and then goes on with nothing lost', async () => {
    const { sync, expectAll } = await rig({ synchronizer: { timeouts: { clearnet: { request: 80 } } } })
    const relay = await stalling()
    const ended = []
    const long = sync(relay).finally(() => ended.push('long'))
    await stalled(relay)
    const short = await sync(relay, { since: START, until: START + 9 }).finally(() => ended.push('short'))
    expect(short).toMatchObject({ found: 10, complete: true })
    await expectAll(await long, events)
    expect([ended, (await long).stored + short.stored]).toEqual([['short', 'long'], 300])
  })

  test('marks nothing covered whose events did not commit', async () => {
    const { sync, sql } = await rig()
    await sql`alter table events add check (created_at <> 1700000100)`
    await expect(sync(await relayWith({ events, cap: 50 }))).rejects.toMatchObject({ code: '23514' })
    expect(await sql`select from sync_coverage where covered @> 1700000100::bigint`).toHaveLength(0)
  })
})
