import { describe, expect, test } from 'vitest'
import { DAY, now } from '../../../src/runtime/clock.js'
import { hostName } from '../../../src/services/synchronizer/host-turns.js'
import { storeCheck } from '../../support/checks.js'
import { idsOf, makeEvent, makeEvents } from '../../support/events.js'
import { relayWith, rig, START } from './rig.js'
import { coverage, events, filtersOf, only, stalled, stalling } from './scenes.js'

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
    // A recent turn that finds nothing asks for any one event, to see that the relay serves such filters.
    const pages = filtersOf(relay).filter(({ limit }) => limit > 1)
    expect(pages.filter(({ since = 0, until }) => since < START + 250 && until > START + 250)).toEqual([])
  })

  test('covers, of a relay that it reads by kind, what every list has reached and no more', async () => {
    const rare = makeEvents(100, (at) => ({ created_at: START + 3 * at, kind: 9 }))
    const relay = await relayWith({ events: [...events, ...rare, makeEvent()], cap: 30, broad: 'empty' })
    const { sync, runOnce, sql, storedIds } = await rig(only(relay))
    // Two spans are left for the loop. The relay stalls in the second, and a job then asks for its host. A time limit
    // would end the turn too, but on a busy machine before it has come that far.
    await sync(relay, { since: START + 1000, until: START + 2000 })
    relay.set({
      intercept([verb, , filter]) {
        const isStalled = verb === 'REQ' && filter.kinds?.includes(9) && filter.until < START + 150
        if (isStalled) void sql.notify('sync_wanted', hostName(relay.url))
        return isStalled
      },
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
