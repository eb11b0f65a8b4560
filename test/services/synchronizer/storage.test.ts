import { describe, expect, test } from 'vitest'
import { DAY, now } from '../../../src/runtime/clock.js'
import { archiveGrowth, archiveTotals } from '../../../src/store/archive/archive-stats.js'
import { idsOf, makeEvents } from '../../support/events.js'
import { ALL, relayWith, rig } from './rig.js'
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
