import { hash } from 'node:crypto'
import fc from 'fast-check'
import { expect, onTestFinished, test } from 'vitest'
import { eventsAfter, eventsById, insertEvents } from '../../src/store/archive/events.js'
import { Ingest } from '../../src/store/archive/ingest.js'
import { judgeUsage } from '../../src/store/archive/storage.js'
import { toColumns } from '../../src/verifier/event-columns.js'
import { VerifierPool } from '../../src/verifier/verifier-pool.js'
import { testDatabase } from '../support/database.js'
import { forge, idsOf, makeEvent, makeEvents } from '../support/events.js'

const byId = (events) => events.toSorted((a, b) => (a.id < b.id ? -1 : 1))
const some = makeEvents(40)

async function open() {
  const { sql } = await testDatabase()
  const pool = new VerifierPool(1)
  onTestFinished(() => pool.close())
  const rejections = []
  const ingest = new Ingest({ sql, pool, onReject: (rejection) => rejections.push(rejection) })
  const add = (events) => {
    for (const [at, event] of events.entries())
      ingest.add(Buffer.from(typeof event === 'string' ? event : JSON.stringify(event)), at)
  }
  return { sql, pool, ingest, add, rejections }
}

test('every validly signed event comes back exactly', async () => {
  const text = fc.string({
    unit: fc.constantFrom(...'a"\\{},\n\0\u001f\u2028é \ud800', '\udfff', '😀', 'NULL', '\\u0000'),
  })
  const noise = (length) => Array.from({ length: length / 64 }, (_, at) => hash('sha256', `${at}`)).join('')
  const events = [
    ...fc.sample(fc.record({ content: text, tags: fc.array(fc.array(text)), kind: fc.constantFrom(0, 1, 5, 30_000) }), {
      seed: 1,
      numRuns: 200,
    }),
    { content: noise(2 ** 20) },
    {
      kind: 30_000,
      tags: [
        ['d', noise(6400)],
        ['t', noise(64_000)],
        ['expiration', '9'.repeat(30)],
      ],
    },
    { kind: 5, tags: [['e', 'nonsense'], ['a', noise(6400)], ['a'], ['e', 'a'.repeat(64)], ['e', 'a'.repeat(64)]] },
    { created_at: 0 },
    { created_at: Number.MAX_SAFE_INTEGER },
  ].map((fields, at) => makeEvent({ created_at: at, ...fields }))
  const { sql, ingest, add } = await open()
  add(events)
  await ingest.flush()
  expect(ingest.counts).toEqual({ valid: events.length, stored: events.length, rejected: 0 })
  expect(await eventsById(sql, idsOf(events))).toEqual(byId(events))
})

test('bad texts are named and cost no other, and a forged copy of a held event is still refused', async () => {
  const { ingest, add, rejections } = await open()
  add(some.slice(0, 2))
  await ingest.flush()
  add([
    forge(some[0]),
    some[1],
    '{"id":',
    forge(some[2]),
    some[2],
    some[2],
    { ...some[3], kind: 2 },
    '['.repeat(1e5) + ']'.repeat(1e5),
  ])
  await ingest.flush()
  expect(rejections.map(({ label, cause }) => `${label} ${cause}`)).toEqual([
    '0 signature',
    '2 shape',
    '3 signature',
    '6 id',
    '7 shape',
  ])
  expect(ingest.counts.stored).toBe(3)
})

test('events that are dropped while their batch is being stored are stored again, and counted once', async () => {
  const { sql, pool } = await open()
  await insertEvents(sql, toColumns([some[0]]))
  let writes = 0
  const write = async (owner, _, statement) => {
    if (++writes === 2) await sql`select remove_events(array(select seq from events), true, null, false, 0)`
    return statement(owner)
  }
  const ingest = new Ingest({ sql, pool, keeper: { write } })
  for (const event of some.slice(0, 2)) ingest.add(Buffer.from(JSON.stringify(event)), 0)
  await ingest.flush()
  expect(ingest.counts).toEqual({ valid: 2, stored: 2, rejected: 0 })
  expect(await eventsById(sql, idsOf(some))).toEqual(byId(some.slice(0, 2)))
})

test('a batch survives the death of its thread', async () => {
  const { pool, ingest, add } = await open()
  ingest.add(Buffer.from(JSON.stringify(some[0])), 0, null)
  const flushed = ingest.flush()
  expect([...pool.threads].map(({ task }) => task.tries)).toEqual([1])
  await [...pool.threads][0].worker.terminate()
  await flushed
  add(some)
  await ingest.flush()
  expect(ingest.counts.stored).toBe(40)
})

test('it is full while the database is slow, and survives connections that are cut', async () => {
  const { sql, ingest, add } = await open()
  const blocker = await sql.reserve()
  await blocker`begin; lock table events in share mode`.simple()
  const flushes = some.slice(0, 5).map((event) => {
    add([event])
    return ingest.flush()
  })
  expect(ingest.full).toBe(true)
  const cut = () =>
    blocker`select pg_terminate_backend(pid) from pg_locks where not granted and relation = 'events'::regclass and database = (select oid from pg_database where datname = current_database())`
  await expect.poll(async () => (await cut()).length).toBeGreaterThan(0)
  await blocker`commit`
  blocker.release()
  await Promise.all([ingest.room(), ...flushes])
  expect(ingest.counts.stored).toBe(5)
})

test('a scan by arrival misses no event that commits late', async () => {
  const { sql } = await testDatabase()
  const slow = await sql.reserve()
  await slow`begin`
  await insertEvents(slow, toColumns(some.slice(0, 10)))
  // A later number that commits first.
  await sql`insert into events (id, pubkey, sig, created_at, kind, tags, content, protected) values ('a', '', '', 0, 1, '[]', '', false)`
  const scanning = eventsAfter(sql, 0, 7)
  await expect
    .poll(
      () =>
        sql`select from pg_locks where locktype = 'advisory' and not granted and database = (select oid from pg_database where datname = current_database())`,
    )
    .toHaveLength(1)
  await slow`commit`
  slow.release()
  const first = await scanning
  const second = await eventsAfter(sql, first.cursor, 7)
  expect([first.done, second.done]).toEqual([false, true])
  expect(idsOf([...first.events, ...second.events])).toEqual(idsOf([...some.slice(0, 10), { id: '61' }]))
})

test.each([
  [{ bytes: 99, hasShrunk: false, freeBytes: 1e9 }, 100, undefined],
  [{ bytes: 100, hasShrunk: false }, 100, 'max_size'],
  [{ bytes: 102, hasShrunk: true }, 100, undefined],
  [{ bytes: 110, hasShrunk: true }, 100, 'max_size'],
  [{ bytes: 1e15, hasShrunk: false }, null, undefined],
  [{ bytes: 1, hasShrunk: false, freeBytes: 4e8 }, null, 'nearly full'],
])('usage %j under a limit of %j pauses for: %s', (usage, limit, reason) => {
  expect(judgeUsage(usage, limit)).toEqual(reason && expect.stringContaining(reason))
})
