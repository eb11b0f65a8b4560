import fc from 'fast-check'
import { expect, onTestFinished, test, vi } from 'vitest'
import { backup } from '../../../handlers/backup.js'
import { DAY, HOUR, now } from '../../../src/runtime/clock.js'
import { fairShare, scheduleOf } from '../../../src/services/backup/standing/schedule.js'
import { trimVersions } from '../../../src/store/archive/upkeep.js'
import { backupRig, followList, relayList, testRelay } from '../../support/backups.js'
import { makeEvent, makeEvents, makeKey } from '../../support/events.js'

/** Someone with a standing backup, ten notes and 150 follows, on a relay with each of these options. */
async function setUp(options, settings = {}) {
  const rig = await backupRig(settings)
  const key = makeKey()
  const [notes, follows] = [
    makeEvents(10, (n) => ({ key, created_at: now() - 900_000 + n })),
    followList(key, 150, 1000),
  ]
  const relays = await Promise.all(options.map((each) => testRelay(each)))
  for (const relay of relays) for (const event of [...notes, follows]) relay.store.write(event)
  rig.home.add(relayList(key, relays))
  expect(await rig.backUp(key, { keep: true })).toMatchObject({ standing: true, found: 12 })

  const [realNow, clock] = [Date.now, { ahead: 0 }]
  const spy = vi.spyOn(Date, 'now').mockImplementation(() => realNow() + clock.ahead * 1000)
  onTestFinished(() => spy.mockRestore())
  /** What the person is told by then. */
  const after = async (seconds) => {
    clock.ahead += seconds
    await rig.standing.catchUp()
    return rig.letters.splice(0).map(({ text }) => text)
  }
  expect(await after(HOUR)).toEqual([])
  return { ...rig, key, notes, follows, relays, after, sql: rig.context.db.sql }
}

const like = (...patterns) => patterns.map((pattern) => expect.stringMatching(pattern))

test('it saves what is new, keeps each version, and tells of a wipe once, however it is dated or edited', async () => {
  const { key, follows, relays, after, sql, recover, backUp } = await setUp([{}])
  const [relay] = relays
  const note = makeEvent({}, key)
  relay.add(note)
  for (let edit = 1; edit <= 9; edit++) {
    relay.store.write(followList(key, 150 + edit, edit < 9 ? 1000 + edit : now()))
    expect(await after(HOUR)).toEqual([])
  }
  const [last] = relay.find({ kinds: [3] })
  relay.store.write(followList(key, 1, last.created_at + 1))
  expect(await after(HOUR)).toEqual(like(new RegExp(`it had 159 follows, and now has 1.*&version=${last.id}`, 's')))
  relay.store.write(followList(key, 2, now()))
  expect(await after(HOUR)).toEqual([])

  await after(8 * DAY)
  await trimVersions(sql, [], new AbortController().signal)
  const { versions } = await recover(key, { until: now() })
  expect([versions.length, versions.at(-1).id]).toEqual([12, follows.id])
  const held =
    await sql`select from kept_events k join events e using (seq) where e.id = decode(${note.id}, 'hex') and keep_until > ${now() + 29 * DAY}`
  expect(held.length).toBeGreaterThan(0)
  expect((await backUp(key)).said).toMatch(/I go on backing you up.*looks wiped/s)
})

test.each([
  ['counts', {}],
  ['only compares by NIP-77', { count: 'unknown', negentropy: 'real' }],
  ['does neither', { count: 'unknown' }],
])('a relay that %s and loses events is told of once, and the reply mends it', async (_, options) => {
  const { key, notes, relays, after, restore } = await setUp([options])
  const [relay] = relays
  const lose = (events) => events.map(({ id }) => relay.store.remove(id))
  lose(notes.slice(0, 3))
  expect(await after(DAY)).toEqual(like(new RegExp(`no longer has 3 .*"restore ${relay.url} doubtful=send"`, 's')))
  lose(notes.slice(3, 4))
  expect(await after(DAY)).toEqual([])
  await restore(key, [relay], { doubtful: 'send' })
  expect([relay.find({ kinds: [1] }).length, await after(DAY)]).toEqual([10, []])
  lose(relay.find())
  expect(await after(DAY)).toEqual(like(new RegExp(`no longer has 12 .*"restore ${relay.url}"`, 's')))
})

test('a deletion is no loss, a relay that stays away is told of once, and a new relay list is followed', async () => {
  const { key, notes, relays, after, sql } = await setUp([{}, {}])
  const [staying, leaving] = relays
  staying.store.remove(notes[0].id)
  staying.add(makeEvent({ kind: 5, tags: [['e', notes[0].id]] }, key))
  leaving.set({ refuseReads: 'error: away' })
  expect([await after(HOUR), await after(2 * DAY)]).toEqual([[], []])
  expect([await after(2 * DAY), await after(DAY)]).toEqual([like(new RegExp(`${leaving.url} has not answered`)), []])

  const added = await testRelay({ events: [makeEvent({ created_at: 5 }, key)] })
  staying.add(relayList(key, [staying, added], now()))
  await after(HOUR)
  await after(0)
  expect(await sql`select from events where created_at = 5`).toHaveLength(1)
})

test('it is only for its own person, says so a week before it lapses, and ends on request', async () => {
  const { key, relays, after, backUp } = await setUp([{}])
  await expect(backUp(makeKey(), { keep: false }, key)).rejects.toThrow(/only for your own events/)
  expect(await backUp(makeKey(), {}, key)).toMatchObject({ standing: false, wiped: undefined })
  expect([await after(357 * DAY), await after(2 * DAY), await after(DAY)]).toEqual([
    [],
    like(/ends on .*keep=true/s),
    [],
  ])
  await after(6 * DAY)
  expect((await backUp(key)).standing).toBe(false)

  expect((await backUp(key, { keep: true })).standingUntil).toBeGreaterThan(now() + 364 * DAY)
  expect(await backUp(key, { keep: false })).toMatchObject({
    standing: false,
    said: expect.stringContaining('no standing backup'),
  })
  const { connections } = relays[0].stats
  expect([await after(DAY), relays[0].stats.connections]).toEqual([[], connections])
})

test('whoever has more than a fair share of the room is told once, and their lists are held first', async () => {
  const { key, follows, relays, after, sql } = await setUp([{}], { storage: { max_size: '30MB' } })
  relays[0].add(makeEvents(12, () => ({ key, content: 'x'.repeat(40_000) })))
  expect([await after(HOUR), await after(8 * DAY)]).toEqual([like(/your part holds \d+ of your 24 events/), []])
  const held = await sql`
    select distinct encode(e.id, 'hex') as id, size from kept_events k join events e using (seq) where keep_until > ${now() + 29 * DAY}`
  expect(held.map(({ id }) => id)).toContain(follows.id)
  expect(held.reduce((sum, { size }) => sum + size, 0)).toBeLessThan(3e6 / 8)
})

test.each([
  [undefined, { backup: 5, 'standing-backup': 90 }, 5],
  [true, { backup: 5, 'standing-backup': 90 }, 90],
  [true, { backup: 5 }, 5],
  [false, { backup: 5, 'standing-backup': 90 }, 0],
])('keep=%s with the prices %j costs %i', (keep, prices, price) => {
  expect(backup.price({ keep }, prices)).toBe(price)
})

test('fair shares never add up to more than the room, and leave none unused while someone needs more', () => {
  const property = fc.property(fc.array(fc.nat(1000), { minLength: 1 }), fc.nat(5000), (needs, room) => {
    const given = needs.map((need, n) => Math.min(need, fairShare(room, needs.toSpliced(n, 1))))
    const [sum, wanted] = [given, needs].map((all) => all.reduce((a, b) => a + b))
    expect(sum).toBeLessThanOrEqual(room)
    expect(sum).toBeGreaterThanOrEqual(Math.min(wanted, room - needs.length))
  })
  fc.assert(property, { seed: 26 })
})

test('only the busiest relays are visited often, and checks thin out to one a day', () => {
  const relays = Array.from({ length: 300 }, (_, n) => ({ url: `${n}`, people: 300 - n, visitedAt: 0 }))
  expect([899, 900, 6 * HOUR].map((at) => scheduleOf(relays, 3600, at).due.length)).toEqual([0, 20, 300])
  expect([relays, relays.slice(-1)].map((some) => scheduleOf(some, 60, 0).checkSeconds)).toEqual([DAY, 20])
})
