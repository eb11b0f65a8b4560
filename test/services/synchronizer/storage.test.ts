import { describe, expect, test } from 'vitest'
import { DAY, now } from '../../../src/runtime/clock.js'
import { archiveGrowth, archiveTotals } from '../../../src/store/archive/archive-stats.js'
import { locate } from '../../../src/store/archive/events.js'
import { forCustomer, LOOP } from '../../../src/store/archive/owner.js'
import { hex, noise } from '../../support/archive.js'
import { idsOf, makeEvent, makeEvents } from '../../support/events.js'
import { ALL, relayWith, rig, START } from './rig.js'
import { coverage, events, only } from './scenes.js'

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

describe.each(['real', 'notice'] as const)('with NIP-77: %s', (negentropy) => {
  const some = events.slice(0, 30)

  test('a job on a full archive gets what is held, and new events up to its share', async () => {
    const relay = await relayWith({ events: some, negentropy })
    const { sync, context, storedIds } = await rig()
    await sync(relay, { owner: LOOP })
    context.config.storage.max_size = 1e6
    await context.archive.tidy(new AbortController().signal)
    const huge = makeEvents(4, (at) => ({ created_at: START - 10 + at, content: noise(200_000, at) }))
    const owner = forCustomer(hex('customer'))
    const report = await sync(await relayWith({ events: [...some, ...huge], negentropy }), { owner })
    expect(report).toMatchObject({ found: 32, stored: 2, gaps: [{ reason: expect.stringContaining('no room') }] })
    const held = await storedIds()
    const lost = huge.filter(({ id }) => !held.includes(id))
    expect(lost.map(({ created_at: at }) => report.gaps[0].since <= at && at <= report.gaps[0].until)).toEqual([
      true,
      true,
    ])
    expect(await sync(relay, { owner })).toMatchObject({ found: 30, complete: true })
  })

  test('a sighting is renewed by each sync, and withdrawn by one that reads its second whole', async () => {
    const relay = await relayWith({ events: some, negentropy })
    const { sync, sql } = await rig()
    await sync(relay)
    await sql`update sightings set seen_at = seen_at - 500, last_seen_ms = last_seen_ms - 500000`
    const [pruned, outside, kept] = some
    for (const { id } of [pruned, outside]) relay.store.remove(id)
    await sync(relay, { kinds: [12_345] })
    await sync(relay, { since: pruned.created_at, until: pruned.created_at })
    await sync(relay, { since: kept.created_at })
    const seen = await Promise.all([pruned, outside, kept].map(({ id }) => locate(sql, { id }, 5)))
    expect(seen.map(([at]) => at && Math.round((at.lastSeen - at.firstSeen) / 100))).toEqual([undefined, 0, 5])
    expect(await sql`select events from archive_relays`).toEqual([{ events: 29 }])
  })

  test("others' ephemeral events are neither stored nor rejected, and leave no gap", async () => {
    const passing = [23_194, 24_133].map((kind) => makeEvent({ kind, created_at: START }))
    const relay = await relayWith({ events: some, negentropy })
    for (const event of passing) relay.store.add(event)
    const { sync, expectAll } = await rig()
    const report = await sync(relay)
    expect([relay.store.find({ kinds: [23_194] }).length, report.rejected]).toEqual([1, 0])
    await expectAll(report, some)
  })
})

test('what is dropped while a sync is under way is not marked covered, and the loop does not fetch it again', async () => {
  const old = makeEvents(200, (at) => ({ created_at: START + at, content: noise(4000, at) }))
  const relay = await relayWith({ events: old })
  const { context, sql, runOnce, storedIds } = await rig(only(relay))
  const [{ size }] = await sql`select pg_database_size(current_database()) as size`
  context.config.storage.max_size = size + 6e5
  // Between the commit of the events and the record of their seconds.
  const { archive } = context
  const write = archive.write.bind(archive)
  archive.write = (...args) => write(...args).finally(() => archive.tidy(new AbortController().signal))
  await runOnce()
  const [held, horizon] = [await storedIds(), await context.archive.horizon()]
  expect(held.length).toBeLessThan(200)
  const { covered } = await coverage(sql)
  const isCovered = ({ created_at: at }) => covered.some(({ since, until }) => since <= at && at <= until)
  expect(old.filter((event) => isCovered(event) && !held.includes(event.id))).toEqual([])
  expect([horizon > START, (await runOnce()).stored]).toEqual([true, 0])
})
