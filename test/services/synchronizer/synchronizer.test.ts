import { describe, expect, test } from 'vitest'
import { DAY, now } from '../../../src/runtime/clock.js'
import { archiveGrowth, archiveTotals } from '../../../src/store/archive-stats.js'
import { relayCoverage } from '../../../src/store/coverage.js'
import { eventsAfter, locate } from '../../../src/store/events.js'
import { storeCheck } from '../../support/checks.js'
import { idsOf, makeEvent, makeEvents } from '../../support/events.js'
import { ALL, relayWith, rig, START } from './rig.js'

const events = makeEvents(300, (at) => ({ created_at: START + at, kind: at % 3 ? 1 : 7, tags: [['t', 'x']] }))
const only = (relay, settings = {}) => ({ synchronizer: { overrides: [{ url: relay.url }], ...settings } })
const filtersOf = (relay) =>
  relay.received.filter(([verb, , filter]) => verb === 'REQ' && filter.until).map(([, , filter]) => filter)
const urlOf = async (sql) => (await sql`select url from archive_relays`)[0].url
const coverage = async (sql) => (await relayCoverage(sql, await urlOf(sql))).filters[0]

/** Serves two pages, and then keeps its first connection waiting for ever. */
function stalling(options = {}) {
  let first: unknown
  let requests = 0
  const intercept = ([verb], peer) => {
    first ??= peer
    return verb === 'REQ' && peer === first && requests++ >= 2
  }
  return relayWith({ events, cap: 50, intercept, ...options })
}
const stalled = (relay) => expect.poll(() => filtersOf(relay).length).toBeGreaterThanOrEqual(3)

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
    const until = now() + 20
    expect(await sync(relay, { until })).toMatchObject({ until, complete: true })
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
    expect(askers.filter((peer, at) => peer !== askers[at - 1])).toHaveLength(3)
  })

  test('marks nothing covered whose events did not commit', async () => {
    const { sync, sql } = await rig()
    await sql`alter table events add check (created_at <> 1700000100)`
    await expect(sync(await relayWith({ events, cap: 50 }))).rejects.toMatchObject({ code: '23514' })
    expect(await sql`select from sync_coverage where covered @> 1700000100::bigint`).toHaveLength(0)
  })
})

describe('the loop', () => {
  test('backfills once, then reads only the look-back, where it finds late events', async () => {
    const relay = await relayWith({ events, cap: 100 })
    const { runOnce, sql } = await rig(only(relay))
    expect(await runOnce()).toMatchObject({ relays: 1, stored: 300, incomplete: 0 })
    relay.received.length = 0
    relay.add(makeEvent({ created_at: now() - 3600 }), makeEvent({ created_at: now() - 2 * DAY }))
    expect(await runOnce()).toMatchObject({ stored: 1 })
    expect(Math.min(...filtersOf(relay).map(({ since }) => since ?? 0))).toBeGreaterThan(now() - DAY - 600)
    expect(await coverage(sql)).toMatchObject({ filter: {}, covered: [{ since: 0 }], gaps: [] })
  })

  test('backfills for a wider filter, and not for a narrower one', async () => {
    const relay = await relayWith({ events })
    const first = await rig(only(relay, { filter: { kinds: [7] } }))
    expect(await first.runOnce()).toMatchObject({ stored: 100 })
    expect(await (await rig(only(relay), { beside: first })).runOnce()).toMatchObject({ stored: 200 })
    relay.add(makeEvent({ created_at: START }))
    expect(await (await rig(only(relay, { filter: { kinds: [1] } }), { beside: first })).runOnce()).toMatchObject({
      stored: 0,
    })
    const stateless = only(relay, { time_range: { use_relay_state: false } })
    expect(await (await rig(stateless, { beside: first })).runOnce()).toMatchObject({ stored: 1 })
  })

  test.each([
    [[1], [expect.stringContaining('add 5 and 62 to synchronizer.filter.kinds')]],
    [[1, 5, 62], []],
  ])('warns if the kinds %j keep deletions out', async (kinds, warnings) => {
    const { context } = await rig({ synchronizer: { filter: { kinds } } }, { loops: true })
    expect(context.logs.filter(({ level }) => level === 40).map(({ msg }) => msg)).toEqual(warnings)
  })

  test('goes on where a stopped process left off', async () => {
    const relay = await stalling()
    const first = await rig(only(relay), { loops: true })
    await first.synchronizer.cycle(new AbortController().signal)
    await expect.poll(() => first.sql`select from sync_coverage where covered @> 1700000210::bigint`).toHaveLength(1)
    await first.synchronizer.disable()
    relay.received.length = 0
    const second = await rig(only(relay), { beside: first, loops: true })
    await expect.poll(second.storedIds).toEqual(idsOf(events))
    expect(filtersOf(relay).filter(({ since = 0, until }) => since < START + 250 && until > START + 250)).toEqual([])
  })

  test('covers, of a relay that it reads by kind, what every list has reached and no more', async () => {
    const rare = makeEvents(100, (at) => ({ created_at: START + 3 * at, kind: 9 }))
    const relay = await relayWith({ events: [...events, ...rare, makeEvent()], cap: 30, broad: 'empty' })
    const { sync, runOnce, sql, storedIds } = await rig(only(relay, { timeouts: { clearnet: { relay: 2 } } }))
    // Two spans are left for the loop, and the relay stalls in the second.
    await sync(relay, { since: START + 1000, until: START + 2000 })
    relay.set({
      intercept: ([verb, , filter]) => verb === 'REQ' && filter.kinds?.includes(9) && filter.until < START + 150,
    })
    await runOnce()
    const { covered } = await coverage(sql)
    expect(covered).toHaveLength(1)
    expect(covered[0].since).toBeLessThan(START + 200)
    expect(await storedIds()).toEqual(expect.arrayContaining(idsOf(relay.find({ since: covered[0].since }))))
  })

  test('retries a gap only when it is due, and less often each time', async () => {
    const relay = await relayWith({
      events,
      cap: 100,
      fault: (_, [{ until }]) => (until < START + 150 ? { after: 0, how: 'closed' } : undefined),
    })
    const { runOnce, sql, storedIds } = await rig(only(relay))
    const retry = () => sql`update sync_gaps set retry_at = 0`.then(runOnce)
    expect(await runOnce()).toMatchObject({ incomplete: 1 })
    expect(await runOnce()).toMatchObject({ incomplete: 0 })
    expect((await coverage(sql)).gaps).toMatchObject([
      { since: 0, attempts: 1, reason: expect.stringContaining('interrupted') },
    ])
    await retry()
    const [gap] = (await coverage(sql)).gaps
    expect(gap.retryAt - now()).toBeGreaterThan(900)
    relay.set({ fault: undefined })
    await retry()
    expect(await storedIds()).toEqual(idsOf(events))
    expect((await coverage(sql)).gaps).toEqual([])
  })

  test('does not skip what a job was not shown for lack of the key', async () => {
    const relay = await relayWith({ events, auth: 'optional', hidesFromStrangers: true })
    const { sync, runOnce, context } = await rig(only(relay))
    relay.set({ members: [context.signer.pubkey] })
    expect(await sync(relay)).toMatchObject({ found: 0 })
    expect(await runOnce()).toMatchObject({ stored: 300 })
  })

  test('leaves a relay alone for as long as it asks', async () => {
    const relay = await relayWith({ refuseUpgrade: { status: 429, retryAfter: 3600 } })
    const { runOnce } = await rig(only(relay))
    expect([(await runOnce()).relays, (await runOnce()).relays]).toEqual([1, 0])
  })

  test('starts on a relay as soon as the monitor finds it readable, and on no other', async () => {
    const [unreadable, readable] = [await relayWith({ events }), await relayWith({ events: events.slice(0, 9) })]
    const { sql, storedIds } = await rig({}, { loops: true })
    await storeCheck(sql, `${unreadable.url}/`, { readable: false })
    await storeCheck(sql, `${readable.url}/`, {})
    await expect.poll(storedIds).toHaveLength(9)
    expect(unreadable.requests).toEqual([])
  })

  test('steps aside for a job from another process', async () => {
    const relay = await stalling()
    const looping = await rig(only(relay, { timeouts: { clearnet: { request: 3600 } } }), { loops: true })
    await looping.synchronizer.cycle(new AbortController().signal)
    await stalled(relay)
    const other = await rig({}, { beside: looping })
    await other.expectAll(await other.sync(relay), events)
    await expect.poll(() => looping.context.queue.size('sync-relay')).toBe(1)
  })
})

describe('storage', () => {
  test('at max_size nothing is fetched, and it is said', async () => {
    const relay = await relayWith({ events })
    const { sync, synchronizer, context } = await rig({ storage: { max_size: '1MB' }, ...only(relay) })
    const detail = expect.stringContaining('storage.max_size')
    expect((await sync(relay)).gaps).toEqual([{ ...ALL, reason: detail }])
    expect(await synchronizer.cycle(new AbortController().signal)).toMatchObject({ queued: 0 })
    expect(synchronizer.health()).toEqual({ status: 'degraded', detail })
    expect(context.logs.filter(({ level }) => level === 40)).toMatchObject([{ msg: detail }])
    expect(relay.requests).toEqual([])
  })

  test('a write that finds the disk full ends the sync with a gap', async () => {
    const { sync, sql, synchronizer } = await rig()
    await sql`
      create function fail() returns trigger language plpgsql as 'begin raise disk_full; end';
      create trigger fail before insert on events execute function fail()`.simple()
    const { found, gaps } = await sync(await relayWith({ events }))
    expect([found, synchronizer.health().status]).toEqual([0, 'degraded'])
    expect(gaps).toMatchObject([{ since: 0, reason: expect.stringContaining('disk is full') }])
  })

  test('retention removes old events with all their traces, and they are not fetched again', async () => {
    const recent = makeEvents(5, () => ({ tags: [['t', 'x']] }))
    const relay = await relayWith({ events: [...events, ...recent] })
    const first = await rig(only(relay))
    await first.runOnce()
    const { runOnce, sql, sync, storedIds } = await rig(
      { storage: { retention: '30d' }, ...only(relay) },
      { beside: first },
    )
    expect(await runOnce()).toMatchObject({ removed: 300, stored: 0 })
    const report = await sync(relay, { until: now() })
    expect(report).toMatchObject({ found: 5, gaps: [{ since: 0, reason: expect.stringContaining('retention') }] })
    expect(await storedIds()).toEqual(idsOf(recent))
    expect(
      await sql`select (select count(*) from event_tags) as tags, (select count(*) from events_relays) as seen`,
    ).toEqual([{ tags: 5, seen: 5 }])
    expect(await archiveTotals(sql)).toMatchObject({ events: 5, relays: 1 })
    expect((await archiveGrowth(sql, 0)).at(-1).events).toBe(5)
    expect((await coverage(sql)).covered[0].since).toBeGreaterThan(now() - 31 * DAY)
  })
})
