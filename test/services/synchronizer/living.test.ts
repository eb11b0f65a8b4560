import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { DAY, HOUR, now } from '../../../src/runtime/clock.js'
import { chooseRelays } from '../../../src/services/synchronizer/live.js'
import { allowedShare } from '../../../src/services/synchronizer/traffic.js'
import { idsOf, makeEvent, makeEvents } from '../../support/events.js'
import { relayWith, rig, START } from './rig.js'
import { events, only } from './scenes.js'

const never = new AbortController().signal
const all = (relays, settings = {}) => ({
  synchronizer: { overrides: relays.map(({ url }) => ({ url })), ...settings },
})
const agedBy = (step, count) => makeEvents(count, (at) => ({ created_at: now() - 600 - at * step }))

/** A relay that counts the events that it sends, and the bytes in both directions. */
async function metered(options) {
  const meter = { events: [], bytes: 0 }
  const relay = await relayWith({
    ...options,
    intercept: (message) => void Object.assign(meter, { bytes: meter.bytes + JSON.stringify(message).length }),
    rewrite: (message) => {
      if (message[0] === 'EVENT') meter.events.push(message[2])
      meter.bytes += JSON.stringify(message).length
      return [message]
    },
  })
  return { relay, meter, reset: () => Object.assign(meter, { events: [], bytes: 0 }) }
}

function movableClock() {
  const real = Date.now
  let aheadMs = 0
  const spy = vi.spyOn(Date, 'now').mockImplementation(() => real() + aheadMs)
  onTestFinished(() => spy.mockRestore())
  return (seconds) => {
    aheadMs += seconds * 1000
  }
}

const WAYS = [
  ['NIP-77', { negentropy: 'real' }],
  ['COUNT', {}],
  ['neither', { count: 'unknown' }],
]

describe('the order of work', () => {
  test("every relay's newest events come before any relay's history", async () => {
    const deep = agedBy(HOUR, 900)
    const order = []
    const relays = await Promise.all(
      [deep, deep.slice(0, 800), ...[1, 2, 3].map(() => agedBy(DAY, 3))].map((held, index) =>
        relayWith({
          events: held,
          cap: 100,
          rewrite: (message) => {
            if (message[0] === 'EVENT') order.push([index, message[2].created_at])
            return [message]
          },
        }),
      ),
    )
    const { runOnce } = await rig(all(relays, { concurrency: { max_parallel: 1 } }))
    expect(await runOnce()).toMatchObject({ relays: 5, stored: 909, incomplete: 0 })
    const firstOld = (relay, hours) =>
      order.findIndex(([index, time]) => index === relay && time < now() - hours * HOUR)
    const lastShallow = order.findLastIndex(([index]) => index > 1)
    for (const relay of [0, 1]) {
      expect(firstOld(relay, 310)).toBeGreaterThan(lastShallow)
      // Neither gets far ahead of the other.
      expect(firstOld(relay, 790)).toBeGreaterThan(firstOld(1 - relay, 310))
    }
  })

  test('a backfill by NIP-77 runs newest first', async () => {
    const history = agedBy(DAY / 4, 1300)
    const { relay, meter } = await metered({ events: history, negentropy: 'real' })
    const { runOnce, storedIds } = await rig(only(relay))
    await runOnce()
    expect(await storedIds()).toEqual(idsOf(history))
    const place = (event) => meter.events.findLastIndex(({ id }) => id === event.id)
    expect(place(history[100])).toBeLessThan(place(history[700]))
    expect(place(history[400])).toBeLessThan(place(history[1299]))
    expect(meter.events.length).toBeLessThan(history.length * 1.1)
  })

  test('a backfill that hangs gives its slot and its host to the next recent turn', async () => {
    const isOld = ([verb, , filter]) => verb === 'REQ' && filter.until < START + 100
    const [relay, other] = [await relayWith({ events, cap: 50, intercept: isOld }), await relayWith({})]
    const settings = {
      concurrency: { max_parallel: 1 },
      live: { max_relays: 0 },
      timeouts: { clearnet: { request: 3600 } },
    }
    const { synchronizer, storedIds } = await rig(all([relay, other], settings), { loops: true })
    await synchronizer.cycle(never)
    await expect.poll(() => relay.received.some(isOld) && other.stats.connections).toBe(1)
    const fresh = [makeEvent(), makeEvent()]
    relay.add(fresh[0])
    other.add(fresh[1])
    await synchronizer.cycle(never)
    await expect.poll(storedIds).toEqual(expect.arrayContaining(idsOf(fresh)))
  })

  test('what an earlier version called covered is read again, once', async () => {
    const { relay, meter, reset } = await metered({ events, cap: 100 })
    const { runOnce, sql } = await rig(only(relay))
    await runOnce()
    relay.add(makeEvent({ created_at: START - 5 }))
    await sql`update sync_coverage set unconfirmed = covered`
    expect(await runOnce()).toMatchObject({ stored: 1, incomplete: 0 })
    reset()
    await runOnce()
    expect(meter.events).toEqual([])
  })
})

describe('frugality', () => {
  test.each(WAYS)('by %s, late events are found, and no event is fetched often', async (_, options) => {
    const advance = movableClock()
    const day = agedBy(200, 400)
    const { relay, meter } = await metered({ events: day, ...options })
    const { runOnce, storedIds } = await rig(only(relay, { interval: 2 * HOUR }))
    const late = []
    for (let cycle = 0; cycle < 15; cycle++) {
      // The first is as late as can be, and the second comes when the relay was last compared.
      if (cycle === 1 || cycle === 3) late.push(makeEvent({ created_at: now() - (cycle === 1 ? DAY - 60 : 3 * HOUR) }))
      relay.add(late)
      await runOnce()
      advance(2 * HOUR)
    }
    expect(await storedIds()).toEqual(idsOf([...day, ...late]))
    expect(meter.events.length).toBeLessThan(day.length * (options.count ? 3.3 : 1.3))
  })

  test.each([...WAYS.slice(0, 2), ['kind', { broad: 'empty' }]])(
    'an idle relay that is read by %s costs under 5 KB a cycle',
    async (_, options) => {
      const advance = movableClock()
      const { relay, meter, reset } = await metered({ events: agedBy(200, 300), ...options })
      const { runOnce } = await rig(only(relay))
      await runOnce()
      reset()
      for (const _ of [1, 2, 3, 4]) {
        advance(900)
        await runOnce()
      }
      expect(meter.bytes / 4).toBeLessThan(5000)
    },
  )

  test('one new event does not cost a page', async () => {
    const { relay, meter, reset } = await metered({ events, count: 'unknown' })
    const { runOnce } = await rig(only(relay))
    await runOnce()
    reset()
    relay.add(makeEvent())
    expect(await runOnce()).toMatchObject({ stored: 1, incomplete: 0 })
    expect(meter.events.length).toBeLessThan(3)
  })

  test('an empty relay costs a few hundred bytes, and its first event is found', async () => {
    const { relay, meter, reset } = await metered({})
    const { runOnce } = await rig(only(relay))
    await runOnce()
    reset()
    await runOnce()
    expect(meter.bytes).toBeLessThan(300)
    relay.add(makeEvent())
    expect(await runOnce()).toMatchObject({ stored: 1 })
  })

  test('a rare kind on a relay that is read by kind is found once its look-back has ended', async () => {
    const advance = movableClock()
    const relay = await relayWith({ events: agedBy(200, 3), broad: 'refuse' })
    const { runOnce } = await rig(only(relay))
    await runOnce()
    relay.add(makeEvent({ kind: 41_234 }), makeEvent())
    expect(await runOnce()).toMatchObject({ stored: 1 })
    advance(DAY + HOUR)
    expect(await runOnce()).toMatchObject({ stored: 1 })
  })

  test('a relay that refused broad filters costs little while idle, and is tried again in every cycle', async () => {
    const advance = movableClock()
    const { relay, meter, reset } = await metered({ events: agedBy(200, 3), broad: 'refuse' })
    const { runOnce } = await rig(only(relay))
    await runOnce()
    reset()
    relay.add(makeEvent({ kind: 9802, created_at: now() + 10 * DAY }))
    for (const stored of [0, 0, 0, 1]) {
      advance(3 * DAY)
      expect(await runOnce()).toMatchObject({ stored })
      if (stored === 0) expect(meter.bytes).toBeLessThan(20_000)
      reset()
    }
    relay.set({ broad: undefined })
    advance(900)
    relay.add(makeEvent({ kind: 41_234 }))
    expect(await runOnce()).toMatchObject({ stored: 1, incomplete: 0 })
  })

  test('max_daily_download holds: backfill gives way first, and the next day it goes on', async () => {
    const advance = movableClock()
    advance(DAY - (now() % DAY) + 12 * HOUR)
    const { relay, meter } = await metered({ events: agedBy(HOUR, 1000), cap: 50 })
    const { runOnce, context } = await rig(only(relay, { max_daily_download: '300KB' }))
    const { stored } = await runOnce()
    expect(stored).toBeGreaterThan(300)
    expect(meter.bytes).toBeLessThan(200_000)
    relay.add(makeEvent())
    expect(await runOnce()).toMatchObject({ stored: 1 })
    advance(900)
    relay.add(makeEvents(600))
    await runOnce()
    await runOnce()
    expect(meter.bytes).toBeLessThan(325_000)
    expect(context.logs.filter(({ msg }) => msg.includes('max_daily_download is used up'))).toHaveLength(1)
    advance(DAY)
    expect((await runOnce()).stored).toBeGreaterThan(100)
  })

  test('at any time of day, old events stop before live ones, and those before recent ones', () => {
    for (const passed of [0, 0.3, 0.6, 1]) {
      expect(allowedShare('old', passed)).toBeLessThanOrEqual(allowedShare('live', passed))
      expect(allowedShare('live', passed)).toBeLessThan(allowedShare('recent', passed))
    }
  })
})

describe('following', () => {
  const isFollowed = (relay) => relay.subscriptions.some(({ limit, until }) => limit === 1 && !until)

  test('archives new events with no cycle, but no ephemeral ones, and leaves a relay that brings nothing', async () => {
    const [relay, empty] = [await relayWith({ events: events.slice(0, 5) }), await relayWith({})]
    const { synchronizer, storedIds } = await rig(all([relay, empty]), { loops: true })
    await synchronizer.cycle(never)
    await expect.poll(() => isFollowed(relay)).toBe(true)
    const fresh = makeEvent()
    relay.add(makeEvent({ kind: 24_133 }), fresh)
    await expect.poll(storedIds).toEqual(idsOf([...events.slice(0, 5), fresh]))
    await expect.poll(() => empty.peers.size).toBe(0)
  })

  test('gives way to a job on a relay that takes one connection', async () => {
    const relay = await relayWith({ events: events.slice(0, 5), maxConnections: 1 })
    const { synchronizer, sync } = await rig(only(relay), { loops: true })
    await synchronizer.cycle(never)
    await expect.poll(() => isFollowed(relay)).toBe(true)
    expect(await sync(relay)).toMatchObject({ found: 5, complete: true })
  })

  test('takes ten at most of one domain or address', () => {
    const relays = Array.from({ length: 150 }, (_, at) => ({
      url: `${at}`,
      fresh: 1,
      servers: [`host ${at}`, 'address'],
    }))
    expect(chooseRelays(relays, () => false, 200)).toHaveLength(10)
  })

  test('takes those that brought the most, two to a host, and keeps to them unless another is clearly better', () => {
    const relays = Object.entries({ 'a/1': 90, 'a/2': 80, 'a/3': 70, b: 10, c: 12, d: 1 }).map(([name, fresh]) => ({
      url: `wss://${name.replace(/^\w/, '$&.example')}`,
      fresh,
      servers: [name[0]],
    }))
    const chosen = (followed) => chooseRelays(relays, (url) => url.includes(followed), 3).map(({ fresh }) => fresh)
    expect([chosen('none'), chosen('//b.'), chosen('//d.')]).toEqual([
      [90, 80, 12],
      [90, 80, 10],
      [90, 80, 12],
    ])
  })
})
