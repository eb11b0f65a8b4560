import fc from 'fast-check'
import { expect, test } from 'vitest'
import { Tab } from '../../src/jobs/tab.js'
import { DAY, now } from '../../src/runtime/clock.js'
import { Postage } from '../../src/shares/postage.js'
import { lackOfRoom, shareOf } from '../../src/shares/room.js'
import { forCustomer } from '../../src/store/archive/owner.js'
import { archiveRelayId, insertSightings, releaseCopies } from '../../src/store/archive/provenance.js'
import { finishJobs, insertJobs } from '../../src/store/jobs/jobs.js'
import { publish } from '../../src/store/publishing/outbox.js'
import { readFootprints } from '../../src/store/shares/footprints.js'
import { standings } from '../../src/store/shares/standings.js'
import { archiveWith, bulk, hex, noise } from '../support/archive.js'
import { testContext } from '../support/context.js'
import { callOf, makeRequest } from '../support/customer.js'
import { makeKey } from '../support/events.js'

const [A, JUNK] = ['wss://a.example/', 'wss://junk.example/']
const OLD = now() - 400 * DAY
const answersTo = (customer, count, bytes) =>
  bulk(count, now(), (at) => ({ kind: 7000, tags: [['p', customer]], content: noise(bytes, customer + at) }))

test('however many new keys take their share, someone who was served before finds room', () => {
  const leavesRoom = fc.property(fc.array(fc.double({ min: 0, max: 1, noNaN: true }), { size: 'large' }), (wants) => {
    const [reserve, nothing] = [1e8, { answers: 0, held: 0 }]
    let taken = 0
    for (const want of [...wants, ...Array(100).fill(1)]) taken += want * shareOf(reserve, taken, 'new')
    expect(taken).toBeLessThanOrEqual(0.8 * reserve + 1)
    expect(shareOf(reserve, taken, 'returning')).toBe(1e6)
    expect(lackOfRoom(reserve, { own: nothing, all: { answers: taken, held: 0 } }, 'returning')).toBeUndefined()
    // A month of held events keeps nobody from a check.
    expect(lackOfRoom(reserve, { own: nothing, all: { answers: 0, held: taken } }, 'new')).toBeUndefined()
  })
  fc.assert(leavesRoom, { seed: 1, numRuns: 30 })
})

test('a full archive drops nothing for answers, for what jobs bring, or when they let go of it', async () => {
  const { context, sql, store, held, tidy } = await archiveWith(3e6)
  const notes = bulk(560, OLD)
  await store(notes, A)
  await tidy()
  expect(await held(notes)).toHaveLength(560)

  const tags = Array.from({ length: 1500 }, (_, at) => ['t', String(at)])
  for (const name of ['a', 'b', 'c']) {
    await store([...bulk(2, OLD + DAY, () => ({ tags })), ...bulk(200, OLD + DAY)], JUNK, forCustomer(hex(name)))
    const publications = answersTo(hex(name), 20, 60_000).map((event) => ({ event, relays: [] }))
    await publish(sql, publications)
  }
  expect([await tidy(), await context.archive.horizon()]).toEqual([0, null])

  await sql`update kept_events set keep_until = 1`
  expect(await tidy()).toBeGreaterThan(0)
  expect(await held(notes)).toHaveLength(560)
  expect(context.archive.health()).toEqual({ status: 'ok' })
})

test('a full archive drops nothing for copies of its events under many URLs, and those sightings go again', async () => {
  const { context, sql, store, cover, held, tidy } = await archiveWith(3e6)
  const notes = bulk(560, OLD)
  await store(notes, A)
  const ids = notes.map(({ id }) => id)
  for (let path = 0; path < 10; path++) {
    const owner = forCustomer(hex(path))
    await insertSightings(sql, await archiveRelayId(sql, JUNK + path, false), { ids }, owner)
    await releaseCopies(sql, owner)
    await cover(JUNK + path)
  }
  expect([await tidy(), (await held(notes)).length]).toEqual([0, 560])

  const relays = async () => (await sql`select count(distinct relay_id) from sightings`)[0].count
  await context.reserve.measure()
  expect(await relays()).toBe(11)
  await sql`update archive_relays set for_jobs_at = for_jobs_at - 3600`
  for (let times = 0; times < 5; times++) await context.reserve.measure()
  // A fifth of the reserve holds those of five relays.
  expect([await relays(), await sql`select from sync_coverage`, await tidy()]).toMatchObject([6, { length: 5 }, 0])
  expect(await sql`select events from archive_relays where url = ${A}`).toEqual([{ events: 560 }])
})

test("a short job's end leaves a long job's hold on the same events", async () => {
  const { archive, sql, store } = await archiveWith(1e7)
  const events = bulk(3, OLD)
  const ids = events.map(({ id }) => id)
  await store(events, A)
  const [long, short] = [forCustomer(hex('customer')), forCustomer(hex('customer'))]
  const heldCount = async () => (await sql`select count(distinct seq) from kept_events`)[0].count
  for (const owner of [long, short]) await archive.keep(ids, owner)
  await releaseCopies(sql, short)
  expect(await heldCount()).toBe(3)
  await releaseCopies(sql, long)
  expect(await heldCount()).toBe(0)
})

test('all that a job leaves counts against its customer, and old answers go early without their regular being forgotten', async () => {
  const { reserve, db, logs } = await testContext({ storage: { max_size: '20MB' } })
  const key = makeKey()
  const job = { ...callOf(makeRequest(5762, [], key), 'list-monitors'), standing: 'returning', isLight: true }
  const events = answersTo(key.pubkey, 25, 60_000)
  const publications = events.map((event) => ({ event, relays: [{ url: 'ws://127.0.0.1:1', trusted: true }] }))
  await insertJobs(db.sql, [job])
  await finishJobs(db.sql, [{ id: job.id, state: 'done', answer: events[0], dated: 1, publications }])
  await reserve.measure()
  const { all, customers } = await readFootprints(db.sql)
  expect([customers.get(key.pubkey), Math.round(all.answers / 1e5)]).toEqual([all, 16])
  expect(reserve.refusal(key.pubkey, 'returning').message).toBe(
    'your share of the room for jobs is used up; try again in 120 minutes',
  )
  expect(reserve.refusal(hex('other'), 'returning')).toBeUndefined()
  expect(logs.at(-1).msg).toMatch(/jobs' reserve has run out. Of its 2 MB, answers and chunks take 2 MB/)

  await db.sql`update jobs set received_ms = received_ms - 9e6`
  await db.sql`update own_events set keep_until = keep_until - 9000`
  await reserve.measure()
  await reserve.measure()
  expect(await db.sql`select from jobs union all select from own_events`).toEqual([])
  expect(reserve.refusal(key.pubkey, 'returning')).toBeUndefined()
  expect(await standings(db.sql, [key.pubkey])).toEqual(['regular'])
})

test("bytes to a named host stop at the customer's budget and at the host's, of which new keys get a part", async () => {
  const { reserve, shares } = await testContext()
  const postage = new Postage(shares)
  const tab = (name, standing) => new Tab({ customer: hex(name), standing }, reserve, postage)
  const named = (last) => ({ url: `ws://127.0.0.${last}:1/`, trusted: false })
  const home = { url: 'ws://127.0.0.1:2/', trusted: true }
  expect(await tab('a', 'new').prepay([7e6], [home, named(1)])).toBeUndefined()
  expect((await tab('b', 'new').prepay([2e6], [named(1)])).message).toBe(
    'the budget for sending to 127.0.0.1 (20 MB in 10 minutes) has no room for it; try again in 10 minutes',
  )
  expect((await tab('a', 'new').prepay([5e6], [named(2), named(3)])).message).toMatch(/the relays that you name/)
  expect(await tab('c', 'regular').prepay([8e6], [named(1)])).toBeUndefined()

  const reply = [{ event: answersTo(hex('d'), 1, 1000)[0], relays: [home, named(1), named(2)] }]
  expect(tab('d', 'new').charge(reply)[0].relays).toEqual([home, named(2)])
  expect(tab('e', 'regular').charge(reply)[0].relays).toEqual(reply[0].relays)
})
