import { expect, test } from 'vitest'
import { DAY, now } from '../../src/runtime/clock.js'
import { LOOP } from '../../src/store/archive/owner.js'
import { planRoll } from '../../src/store/archive/roll-plan.js'
import { cite } from '../../src/store/people/citations.js'
import { writeRanks } from '../../src/store/people/rank.js'
import { archiveWith, bulk, hex } from '../support/archive.js'
import { setRanks } from '../support/ranks.js'

const [A, B] = ['wss://a.example/', 'wss://b.example/']
const [OLD, RECENT] = [now() - 400 * DAY, now() - 10 * DAY]
const ROOM = 2.5e6
const people = Array.from({ length: 30 }, (_, at) => hex(`person ${at}`))
const byPeople = (count, from) => bulk(count, from, (at) => ({ pubkey: people[at % people.length] }))

async function ranked(storage = {}, settings = {}) {
  const rig = await archiveWith(ROOM, storage, settings)
  await setRanks(rig.sql, Object.fromEntries(people.map((key) => [key, 50])))
  return rig
}

test("a flood of fresh keys costs people no event, nor what they cite, nor a rank's loss a day ago", async () => {
  const { archive, sql, store, cover, held, falselyCovered, tidy } = await ranked()
  const [theirs, [parent, stranger]] = [byPeople(250, OLD), bulk(2, OLD)]
  await cover(A)
  await store([...theirs, parent, stranger], A)
  await cite(sql, new Map([[parent.id, people[1]]]))
  await setRanks(sql, Object.fromEntries(people.slice(1).map((key) => [key, 50])))
  const flood = bulk(700, RECENT, (at) => ({ kind: [1, 1, 0, 3][at % 4] }))
  for (let at = 0; at < flood.length; at += 20) await store(flood.slice(at, at + 20), at % 40 ? A : B)
  await tidy()

  expect(await held([...theirs, parent, stranger])).toEqual([...theirs, parent])
  const { horizon, peopleHorizon } = await archive.horizons()
  expect([horizon > RECENT, peopleHorizon]).toEqual([true, null])
  const notes = flood.filter(({ kind }) => kind === 1)
  expect(await held(notes)).toEqual(notes.filter(({ created_at }) => created_at >= horizon))
  expect(await falselyCovered([stranger, ...flood.filter((_, at) => at % 40 >= 20)], A)).toEqual([])
})

test('when people fill their tier they get a horizon of their own, the others keep their part, and follow lists last', async () => {
  const { archive, config, context, store, held, tidy } = await ranked()
  const lists = bulk(3, OLD - DAY, (at) => ({ pubkey: people[at], kind: 3 }))
  const [theirs, others] = [byPeople(600, OLD), bulk(600, RECENT)]
  await store(lists, A)
  // The others' share falls with each roll and grows until the next, so it is read over the last few of them.
  const shares = []
  for (let at = 0; at < 600; at += 10) {
    await store([...theirs.slice(at, at + 10), ...others.slice(at, at + 10)], A)
    if (at < 500) continue
    await tidy()
    const [people, rest] = [(await held(theirs)).length, (await held(others)).length]
    shares.push(rest / (people + rest))
  }

  const { horizon, peopleHorizon } = await archive.horizons()
  const [kept, rest] = [await held(theirs), await held(others)]
  expect(kept).toEqual(theirs.filter(({ created_at }) => created_at >= peopleHorizon))
  expect(rest).toEqual(others.filter(({ created_at }) => created_at >= horizon))
  const meanShare = shares.reduce((sum, share) => sum + share) / shares.length
  expect(meanShare).toBeGreaterThan(0.09)
  expect(meanShare).toBeLessThan(0.3)
  expect(await held(lists)).toEqual(lists)
  expect(await context.metrics.metrics()).toContain(`relaysonde_archive_people_horizon_seconds ${peopleHorizon}`)

  config.storage.max_size += ROOM
  await tidy()
  expect(await archive.horizons()).toEqual({ horizon: null, peopleHorizon: null })
})

test.each(['key', 'ring behind one follow'])('no ranked %s takes the tier', async (who) => {
  const { archive, sql, store, held, tidy } = await archiveWith(ROOM)
  const door = hex('door')
  const ring = Array.from({ length: 200 }, (_, at) => hex(`ring ${at}`))
  const row = (pubkey, score, sponsor = null) => ({ pubkey, rank: 40, followers: 1, score, sponsor })
  await writeRanks(sql, [
    // The last person is followed only by the careless one.
    people.map((key, at) => row(key, 0.02, at === 29 ? people[0] : null)),
    [row(door, 0.002, people[0]), ...ring.map((key) => row(key, 0.00005, door))],
  ])
  const [theirs, flood] = [
    byPeople(120, OLD),
    bulk(600, RECENT, (at) => ({ pubkey: who === 'key' ? door : ring[at % 200] })),
  ]
  await store([...theirs, ...flood], A)
  await tidy()
  expect(await held(theirs)).toEqual(theirs)
  const kept = await held(flood)
  expect([kept.length < 400, kept, (await archive.horizons()).peopleHorizon]).toEqual([
    true,
    flood.slice(-kept.length),
    null,
  ])
})

test('with rank.enabled off there is one tier, and an archive that pauses drops nothing', async () => {
  const { archive, config, store, held, tidy } = await ranked({ when_full: 'pause' }, { rank: { enabled: false } })
  const [theirs, others] = [byPeople(30, OLD), bulk(650, RECENT)]
  config.rank.enabled = true
  await store([...theirs, ...others], A)
  await tidy()
  expect([await archive.refusal(LOOP), (await held(others)).length]).toEqual([expect.stringMatching(/max_size/), 650])

  config.rank.enabled = false
  config.storage.when_full = 'roll'
  await tidy()
  expect([await held(theirs), (await archive.horizons()).peopleHorizon]).toEqual([[], null])
})

test('of follow lists that outgrow their share, those of the best ranked last', () => {
  const sample = [90, 10, 50, 50].map((rank, at) => ({
    createdAt: at,
    kind: 3,
    isReplaced: false,
    author: `${at}`,
    onlyOn: null,
    bytes: 15,
    rank,
  }))
  expect(planRoll(sample, 0, 100, 1, new Map()).lasting.at(-1)).toMatchObject({ kinds: [3], rank: 50, since: 3 })
})

test('while a snapshot keeps dropped events on disk, archiving pauses near the limit and says why', async () => {
  const { archive, config, sql, size, store, tidy } = await archiveWith(ROOM)
  const dump = await sql.reserve()
  await dump`begin isolation level repeatable read read only; select count(*) from processes`.simple()
  const flow = bulk(1500, RECENT)
  while (flow.length > 0 && (await archive.refusal(LOOP)) === undefined) await store(flow.splice(0, 20), A)
  expect(archive.health()).toEqual({ status: 'degraded', detail: expect.stringMatching(/open transaction.*pg_dump/) })
  expect(await size()).toBeLessThan(1.05 * config.storage.max_size)

  await dump`rollback`
  dump.release()
  await expect.poll(() => tidy().then(() => archive.refusal(LOOP))).toBeUndefined()
  await store(flow.splice(0, 200), A)
  expect(await size()).toBeLessThan(1.1 * config.storage.max_size)
})
