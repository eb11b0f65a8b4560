import type postgres from 'postgres'
import { beforeEach, expect, test } from 'vitest'
import { DAY, now } from '../../src/runtime/clock.js'
import { OWN_EVENTS_CHANNEL, ownEventAt, pruneOwnEvents, publish } from '../../src/store/publishing/outbox.js'
import { testDatabase } from '../support/database.js'
import { idsOf, makeEvent, makeEvents } from '../support/events.js'

let sql: postgres.Sql
beforeEach(async () => {
  sql = (await testDatabase()).sql
})

const a = { url: 'ws://127.0.0.1:1/', trusted: true }
const b = { url: 'ws://127.0.0.1:2/', trusted: false }
const report = (created_at: number) => makeEvent({ kind: 30166, created_at, tags: [['d', 'wss://x\0']] })
const current = ({ pubkey }) => ownEventAt(sql, { kind: 30166, pubkey, d: 'wss://x\0' })
const owed = async () => [
  ...(await sql`select encode(event_id, 'hex') as id, relay_url as url, trusted from outbox order by seq, relay_url`),
]

test('owes each event to each relay once, in the order given', async () => {
  const events = makeEvents(3)
  const relays = [a, b, { url: 'ws://127.0.0.1:1', trusted: false }]
  await publish(
    sql,
    [...events, events[2]].map((event) => ({ event, relays })),
  )
  expect(await owed()).toEqual(
    events.flatMap(({ id }) => [
      { id, ...a },
      { id, ...b },
    ]),
  )
})

test('a newer version drops the unsent older one, and an older one changes nothing', async () => {
  const [first, second, third] = [report(10), report(20), report(30)]
  await publish(sql, [{ event: first, relays: [a, b] }])
  await publish(
    sql,
    [third, second].map((event) => ({ event, relays: [a] })),
  )
  await publish(sql, [{ event: second, relays: [a, b] }])
  expect(await owed()).toEqual([{ id: third.id, ...a }])
  expect(await current(third)).toEqual(third)
})

test('within one second the lower id wins, in either order', async () => {
  const pair = [report(10), report(10)]
  for (const order of [pair, pair.toReversed()]) {
    await sql`truncate own_events cascade`
    for (const event of order) await publish(sql, [{ event, relays: [a] }])
    expect((await current(pair[0]))?.id).toBe(idsOf(pair)[0])
  }
})

test('publishing the current event again owes it to a new relay as well', async () => {
  const event = report(10)
  await publish(sql, [{ event, relays: [a] }])
  await publish(sql, [{ event, relays: [b] }])
  expect((await owed()).map(({ url }) => url).sort()).toEqual([a.url, b.url])
})

test('keeps text that PostgreSQL cannot hold', async () => {
  const event = makeEvent({ kind: 0, content: '\0\ud800\\u0000', tags: [['e', '\0'], ['t', 'x'.repeat(9000)], []] })
  await publish(sql, [{ event, relays: [a] }])
  expect(await ownEventAt(sql, event)).toEqual(event)
})

test('announces every id at commit, and none after a rollback', async () => {
  const heard: string[] = []
  const { unlisten } = await sql.listen(OWN_EVENTS_CHANNEL, (ids) => heard.push(...ids.split(',')))
  const events = makeEvents(250)
  const rolledBack = sql.begin(async (transaction) => {
    await publish(transaction, [{ event: makeEvent(), relays: [a] }])
    throw new Error('no')
  })
  await expect(rolledBack).rejects.toThrow('no')
  await publish(
    sql,
    events.map((event) => ({ event, relays: [] })),
  )
  await expect.poll(() => heard.toSorted()).toEqual(idsOf(events))
  expect(await owed()).toEqual([])
  await unlisten()
})

test('prunes expired events at once, others after a week, relay reports after a month, and replaceable ones never', async () => {
  const [note, old, replaceable] = [makeEvent(), report(10), makeEvent({ kind: 10166 })]
  const expired = makeEvent({ kind: 11998, tags: [['expiration', String(now() - 1)]] })
  await publish(
    sql,
    [note, old, replaceable, expired].map((event) => ({ event, relays: [a] })),
  )
  expect(await pruneOwnEvents(sql)).toBe(1)
  await sql`update own_events set keep_until = keep_until - ${7 * DAY}`
  expect(await pruneOwnEvents(sql)).toBe(1)
  expect(await current(old)).toEqual(old)
  await sql`update own_events set keep_until = keep_until - ${23 * DAY}`
  expect(await pruneOwnEvents(sql)).toBe(1)
  expect(await owed()).toEqual([{ id: replaceable.id, ...a }])
})

test('in a flood, the oldest answers go early, but none within two hours', async () => {
  const events = makeEvents(6, (index) => ({ created_at: now() - (index < 2 ? 7300 : 7000) }))
  await publish(
    sql,
    events.map((event) => ({ event, relays: [a] })),
  )
  await publish(sql, [{ event: report(10), relays: [] }])
  expect(await pruneOwnEvents(sql, 6)).toBe(0)
  expect(await pruneOwnEvents(sql, 1)).toBe(2)
  expect(idsOf(await owed())).toEqual(idsOf(events.slice(2)))
})
