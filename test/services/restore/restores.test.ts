import { expect, onTestFinished, test } from 'vitest'
import { packIds } from '../../../src/nostr/packed-ids.js'
import { now } from '../../../src/runtime/clock.js'
import { Restores } from '../../../src/services/restore/restores.js'
import { insertEvents } from '../../../src/store/archive/events.js'
import { insertJobs } from '../../../src/store/jobs/jobs.js'
import { migrate } from '../../../src/store/schema/migrations.js'
import { toColumns } from '../../../src/verifier/event-columns.js'
import { enabled, testContext } from '../../support/context.js'
import { callOf, makeRequest } from '../../support/customer.js'
import { testDatabase } from '../../support/database.js'
import { idsOf, makeEvent, makeEvents, makeKey } from '../../support/events.js'
import { startRelay } from '../../support/relay.js'
import { makeReleased } from '../../support/released.js'

async function relay(options = {}) {
  const started = await startRelay(options)
  onTestFinished(() => started.stop())
  return started
}

async function setUp(settings = {}, beside = undefined) {
  const context = await testContext(settings, beside)
  const restores = await enabled(new Restores(context))
  const archive = (events) => insertEvents(context.db.sql, toColumns(events))
  /** Resolves to the job's id. */
  const begin = async (key, events, urls) => {
    const request = makeRequest(5770, [], key)
    await Promise.all([
      archive(events),
      insertJobs(context.db.sql, [{ ...callOf(request, 'restore'), isLight: false }]),
    ])
    const [order, { signal }] = [{ id: request.id, customer: key.pubkey, urls }, new AbortController()]
    await restores.begin(order, await restores.plan(order, { views: [] }, signal), signal)
    return request.id
  }
  const ended = async (id) => {
    await expect.poll(async () => (await restores.state(id)).progress).toBeUndefined()
    return (await restores.state(id)).relays
  }
  return { context, restores, archive, begin, ended }
}

test('counts what was taken and what was refused, through AUTH and a rate limit', async () => {
  const key = makeKey()
  const [good, bad] = [makeEvents(60, () => ({ key })), makeEvents(3, () => ({ key, kind: 7 }))]
  const target = await relay({
    auth: 'write',
    events: good.slice(0, 5),
    rateLimit: { count: 20, perMs: 600 },
    write: ({ kind }) => (kind === 7 ? 'blocked: no reactions' : undefined),
  })
  const { context, begin, ended } = await setUp({ dvm: { rate_limit: { per_host_per_minute: 10_000 } } })
  const counts = { offered: 63, accepted: 55, verified: 55, duplicate: 5, refused: 3, unsent: 0 }
  expect(await ended(await begin(key, [...good, ...bad], [target.url]))).toEqual([
    { url: target.url, ...counts, reasons: { 'blocked: no reactions': 3 } },
  ])
  expect(idsOf(target.find())).toEqual(idsOf(good))
  expect(target.stats.rateLimited).toBeGreaterThan(0)
  const logins = target.received.filter(([verb]) => verb === 'AUTH').map(([, { pubkey }]) => pubkey)
  expect([logins.length > 0, logins.includes(context.signer.pubkey)]).toEqual([true, false])
})

test('another process goes on where one stopped, and leaves out what was deleted meanwhile', async () => {
  const key = makeKey()
  const notes = makeEvents(10, () => ({ key }))
  const target = await relay({ write: () => (target.find().length < 3 ? undefined : 'rate-limited: slow down') })
  const first = await setUp()
  const id = await first.begin(key, notes, [target.url])
  await expect.poll(async () => (await first.restores.state(id)).progress).toBe('3 of 10 events done')
  await first.restores.disable()
  await first.archive([makeEvent({ kind: 5, tags: [['e', notes[0].id]] }, key)])
  target.set({ write: undefined })
  const before = target.written.length

  const { ended } = await setUp({}, first.context)
  expect(await ended(id)).toMatchObject([{ offered: 9, accepted: 9, unsent: 0, withheld: { deleted: 1 } }])
  expect(idsOf(target.find())).toEqual(idsOf(notes.slice(1)))
  expect(target.written.length - before).toBe(6)
})

test('however many keys ask, a host gets one connection, a bounded pace and a bounded queue', async () => {
  const target = await relay()
  const { restores, begin } = await setUp({ dvm: { rate_limit: { per_host_per_minute: 1 } } })
  const startedAt = performance.now()
  const keys = Array.from({ length: 25 }, () => makeKey())
  await Promise.all(
    keys.map((key) =>
      begin(
        key,
        makeEvents(5, () => ({ key })),
        [target.url],
      ),
    ),
  )
  await expect.poll(() => target.written.length).toBeGreaterThan(1)
  // Fifty a minute, of which twice as many may go together each time.
  expect(target.written.length).toBeLessThanOrEqual(2 * (1 + (performance.now() - startedAt) / 1200))
  expect(target.stats.peakConnections).toBe(1)
  const another = { id: makeEvent().id, customer: makeKey().pubkey }
  await expect(restores.refuseBeyondLimits({ ...another, urls: [`${target.url}/other`] })).rejects.toThrow(
    /as many restores/,
  )
  await restores.refuseBeyondLimits({ ...another, urls: ['wss://relay.example.com/'] })
})

test('a restore that the second release left half done goes on, and reads back what it sends from then on', async () => {
  const { sql, url } = await testDatabase({ empty: true })
  await makeReleased({ sql, url }, 2)
  const [key, target] = [makeKey(), await relay()]
  const notes = makeEvents(5, () => ({ key }))
  const job = Buffer.alloc(32, 1)
  const author = Buffer.from(key.pubkey, 'hex')
  const tally = { offered: 5, accepted: 2, duplicate: 0, refused: 0, unsent: 0, reasons: [], refusedInARow: 0 }
  await sql`
    insert into jobs (id, customer, name, state, is_light, is_encrypted, has_task, received_ms, request)
    values (${job}, ${author}, 'restore', 'queued', false, false, true, ${Date.now()}, '{}')`
  await sql`insert into restores values (${job}, ${author}, ${packIds(notes.map(({ id }) => id))})`
  await sql`insert into restore_relays values (${job}, ${target.url}, 1, 'host', ${JSON.stringify(tally)}::text::jsonb, 0)`
  await sql`insert into backup_readings values (${job}, ${now()}, ${now()}, 7)`
  await migrate(sql, url)
  await insertEvents(sql, toColumns(notes))

  const { ended } = await setUp({}, { db: { url } })
  expect(await ended(job.toString('hex'))).toMatchObject([{ offered: 5, accepted: 5, verified: 3 }])
  expect(await sql`select began_at from backup_readings`).toEqual([{ began_at: 0 }])
})
