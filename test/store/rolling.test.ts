import { describe, expect, onTestFinished, test } from 'vitest'
import { DAY, now } from '../../src/runtime/clock.js'
import { identify } from '../../src/runtime/process-identity.js'
import { FRESH, forCustomer, LOOP, OPERATOR } from '../../src/store/archive/owner.js'
import { archiveRelayId, releaseCopies } from '../../src/store/archive/provenance.js'
import { planRoll } from '../../src/store/archive/roll-plan.js'
import { archiveWith, bulk, hex, noise } from '../support/archive.js'
import { enabled } from '../support/context.js'
import { signalPostgres } from '../support/faults.js'
import { createDatabase, startPostgres } from '../support/postgres.js'

const [A, B, JUNK] = ['wss://a.example/', 'wss://b.example/', 'wss://junk.example/']
const OLD = now() - 400 * DAY
const RECENT = now() - 10 * DAY
const small = (fields: object) => bulk(1, OLD, () => ({ content: '', ...fields }))[0]

describe('a full archive', () => {
  test('goes on within its size, drops the oldest, and keeps what outlasts the horizon', async () => {
    const [friend, author] = [hex('friend'), hex('author')]
    const { archive, config, context, sql, size, store, cover, held, falselyCovered, tidy } = await archiveWith(6e6, {
      keep: { authors: [friend] },
    })
    const [imported, synced, backedUp] = [small({}), small({ pubkey: author }), small({})]
    const lasting = [
      small({ pubkey: friend }),
      small({ pubkey: author, kind: 0, created_at: OLD + 1 }),
      small({ pubkey: author, kind: 10_002 }),
      small({ pubkey: author, kind: 5, tags: [['e', synced.id]] }),
    ]
    const passing = [small({ pubkey: author, kind: 0 }), small({ kind: 3 }), small({ created_at: now() + 1000 * DAY })]
    await cover(A)
    await store([imported], undefined, OPERATOR)
    await store([synced, backedUp, ...lasting, ...passing], A)
    await store([synced], A, OPERATOR)
    expect(await archive.keep([backedUp.id], forCustomer(hex('customer'), 30 * DAY))).toBe(0)

    const flow = bulk(3600, RECENT)
    for (let at = 0; at < flow.length; at += 200) {
      await store(flow.slice(at, at + 200), A)
      expect(await archive.refusal(LOOP)).toBeUndefined()
      expect(await size()).toBeLessThan(1.05 * config.storage.max_size)
    }
    await tidy()
    const horizon = await archive.horizon()
    expect(await held(flow)).toEqual(flow.filter(({ created_at }) => created_at >= horizon))
    expect((await held(flow)).length).toBeGreaterThan((0.7 * 6e6) / 4400)
    expect(await held([imported, synced, backedUp, ...lasting, ...passing])).toEqual([
      imported,
      synced,
      backedUp,
      ...lasting,
    ])
    expect(await falselyCovered([...flow, ...passing], A)).toEqual([])
    expect(await sql`select lower(covered) from sync_coverage`).toEqual([{ lower: horizon }])
    expect(await archive.unwanted(1)).toEqual([{ since: 0, until: horizon - 1 }])
    expect(await context.metrics.metrics()).toContain(`relaysonde_archive_horizon_seconds ${horizon}`)

    config.storage.max_size += 6e6
    await tidy()
    expect([await archive.horizon(), await archive.unwanted(1)]).toEqual([null, []])
  })

  test.each([
    ['relay', JUNK, {}],
    ['relay with profiles', JUNK, { kind: 0 }],
    ['author', B, { pubkey: hex('flooder') }],
  ])('lets no flooding %s push the others out', async (_, url, fields) => {
    const { archive, sql, store, cover, held, falselyCovered, tidy } = await archiveWith(1.5e6)
    const [honest, flood] = [bulk(60, OLD, (at) => ({ kind: at % 20 ? 1 : 0 })), bulk(600, RECENT, () => fields)]
    await cover(url)
    await store(honest, A)
    await store(honest.slice(0, 30), url)
    for (let at = 0; at < flood.length; at += 20) {
      // Seen on two relays, it counts against neither.
      for (const each of url === B ? [B, JUNK] : [url]) await store(flood.slice(at, at + 20), each)
    }
    await tidy()
    expect(await held(honest)).toEqual(honest)
    const kept = await held(flood)
    expect([kept.length > 100, kept]).toEqual([true, flood.slice(-kept.length)])
    expect(await falselyCovered(flood, url)).toEqual([])
    const unwanted = await archive.unwanted(await archiveRelayId(sql, url, false))
    expect([await archive.horizon(), unwanted.at(-1).until]).toEqual([null, flood.at(-kept.length - 1).created_at])
  })

  test('takes a few new events while a backfill waits for room, but not many', async () => {
    const { context, archive, store, held } = await archiveWith(6e6)
    // As if another process were slow to make room.
    const lease = await context.cluster.lease(['storage'])
    const order = []
    const write = (name, owner, bytes) => archive.write(owner, bytes, async () => order.push(name))
    const few = bulk(5, RECENT)
    const backfill = write('backfill', LOOP, 6e6)
    await store(few, A, FRESH)
    const flood = write('flood', FRESH, 1e6)
    await write('more', FRESH, 1000)
    expect([await held(few), order]).toEqual([few, ['more']])
    await lease.release()
    await Promise.all([backfill, flood])
    expect(order).toEqual(['more', 'backfill', 'flood'])
  })

  test('that is stopped in the middle of dropping has nothing covered that is gone', async () => {
    const { config, sql, store, cover, held, falselyCovered, tidy } = await archiveWith(1e9)
    const events = bulk(2500, RECENT, () => ({ content: '' }))
    await cover(A)
    await store(events, A)
    await sql`
      create function fail() returns trigger language plpgsql as 'begin raise admin_shutdown; end';
      create trigger fail before delete on events for each row when (old.seq = 1500) execute function fail()`.simple()
    config.storage.max_size -= 1e9 - 1.6e5
    await expect(tidy()).rejects.toThrow()
    expect([(await held(events)).length, await falselyCovered(events, A)]).toEqual([1500, []])
  })

  test("that an earlier version made drops nothing and says so; one that the operator's events fill pauses too", async () => {
    const { archive, config, context, sql, store, held, tidy } = await archiveWith(5e5)
    await sql`update archive_state set upgraded = true`
    const [events, imported] = [bulk(100, OLD, () => ({ kind: 3, pubkey: hex('a') })), bulk(150, OLD)]
    await store(events, A)
    await store(imported, undefined, OPERATOR)
    await enabled(archive)
    await tidy()
    expect(context.logs.filter(({ level }) => level === 40).map(({ msg }) => msg)).toEqual(
      expect.arrayContaining([expect.stringMatching(/earlier version.*when_full/), await archive.refusal(LOOP)]),
    )
    expect(archive.health()).toEqual({ status: 'degraded', detail: expect.stringContaining('storage.max_size') })
    expect(await held(events)).toEqual(events)

    // Jobs still have their reserve, until they have used it up.
    const customers = Array.from({ length: 12 }, (_, at) => forCustomer(hex(at)))
    expect(await archive.refusal(customers[0])).toBeUndefined()
    for (const customer of customers.slice(1)) {
      await store(bulk(5, OLD, () => ({ content: noise(100_000) })).concat(bulk(20, OLD)), B, customer)
      await store(bulk(20, OLD), B, customer)
      await tidy()
    }
    expect(await archive.refusal(customers[0])).toMatch(/no room/)
    expect(await archive.keep([events[0].id], customers[0])).toBe(0)

    config.storage.when_full = 'roll'
    await tidy()
    expect([await held(events.slice(1, -1)), await held(imported)]).toEqual([[], imported])
    expect(await archive.refusal(LOOP)).toMatch(/never dropped/)
  })

  test('with a retention that keeps nine tenths is never paused, and is not drained', async () => {
    const { archive, config, store, held, tidy } = await archiveWith(2.5e6, { when_full: 'pause' })
    const days = Array.from({ length: 40 }, (_, day) => bulk(40, now() - (40 - day) * DAY + 3600))
    for (const [day, events] of days.entries()) {
      config.storage.retention = (49 - day) * DAY
      await tidy()
      expect(await archive.refusal(LOOP), `day ${day}`).toBeUndefined()
      await store(events, A)
    }
    expect(await held(days.flat())).toEqual(days.slice(-10).flat())
  })
})

test('room that was freed just before a crash of PostgreSQL is used again', async () => {
  const { url: serverUrl, server, stop } = await startPostgres({ durable: false })
  onTestFinished(stop)
  const { url } = await createDatabase(serverUrl)
  const { sql, size, store, held, tidy } = await archiveWith(100e6, { retention: '100d' }, {}, url)
  const large = (count, from) => bulk(count, from, (index) => ({ content: noise(100_000, index) }))
  const old = large(50, OLD)
  // Room in the last 32 MB of a file is found anyhow.
  await store([...old, ...large(350, RECENT)], A)
  await sql`checkpoint`
  await tidy()
  expect(await held(old)).toEqual([])

  const { pid, port } = server.running()
  const killed = signalPostgres(pid, 'SIGKILL')
  await expect.poll(() => killed.filter((each) => identify(each))).toEqual([])
  await server.start(port)
  await expect.poll(tidy).toBe(0)
  const before = await size()
  await store(large(40, RECENT), A)
  expect((await size()) - before).toBeLessThan(0.5e6)
})

test("a customer's events cost only their share, and go first once the job needs them no more", async () => {
  const { archive, sql, store, cover, held, falselyCovered, tidy } = await archiveWith(3e6)
  const [greedy, other] = [forCustomer(hex('greedy')), forCustomer(hex('other'), 30 * DAY)]
  const [ordinary, wanted] = [bulk(300, OLD), bulk(50, OLD)]
  const huge = bulk(8, RECENT, (at) => ({ content: noise(300_000, at) }))
  await store(ordinary, A)
  await cover(JUNK)
  expect(await store(huge, JUNK, greedy)).toEqual(huge.slice(3).map(({ id }) => id))
  expect(await store(wanted, B, other)).toEqual([])
  expect(await archive.refusal(greedy)).toMatch(/your share/)
  // Holding what is already here for a month is charged too.
  expect(
    await archive.keep(
      ordinary.map(({ id }) => id),
      other,
    ),
  ).toBeGreaterThan(150)

  await sql`update kept_events set keep_until = 1 where keep_until < ${now() + DAY}`
  await tidy()
  expect([await archive.refusal(greedy), await held(huge)]).toEqual([undefined, huge.slice(0, 3)])
  await store(bulk(200, RECENT), A)
  await tidy()
  expect((await held(huge)).length).toBeLessThan(3)
  expect(await held([...ordinary, ...wanted])).toHaveLength(350)
  expect(await falselyCovered(huge.slice(0, 3), JUNK)).toEqual([])
})

test('what a job found already archived is free, and is let go when the job ends', async () => {
  const { archive, sql, store } = await archiveWith(1e7)
  const [held, brought, customer] = [bulk(3, OLD), bulk(2, OLD), forCustomer(hex('customer'))]
  await store(held, A)
  await store([...held, ...brought], A, customer)
  await archive.keep([held[0].id], forCustomer(hex('other')))
  const kept = async () => (await sql`select seq, bytes > 0 from kept_events order by 1`.values()).join(' ')
  expect(await kept()).toBe('1,false 1,false 2,false 3,false 4,true 5,true')
  await releaseCopies(sql, customer)
  expect(await kept()).toBe('1,false 4,true 5,true')
})

test('of many versions of a follow list, the newest are kept and the one from before a wipe', async () => {
  const { sql, store, cover, held, falselyCovered, tidy } = await archiveWith(1e9)
  const follows = (count) => Array.from({ length: count }, (_, at) => ['p', hex(at)])
  const versions = bulk(60, OLD, (at) => ({
    pubkey: hex('a'),
    kind: 3,
    content: '',
    tags: follows(at < 20 ? 100 + at : at - 20),
  }))
  await cover(A)
  await store(versions, A)
  // Seen at one time: a relay that shows a newer version in a later second has let go of the older ones.
  await sql`update sightings set seen_at = (select min(seen_at) from sightings)`
  await store([versions[3]], undefined, OPERATOR)
  expect(await tidy()).toBe(50)
  expect(await held(versions)).toEqual([versions[3], versions[19], ...versions.slice(-8)])
  expect(await falselyCovered(versions, A)).toEqual([])
})

test('retention works with no synchronizer, on future dates too, and leaves a deletion while it is needed', async () => {
  const { archive, sql, store, held } = await archiveWith(1e9, { retention: '30d' })
  const [old, ahead, justCame, hidden] = [OLD, now() + DAY, now() + DAY, RECENT].map((created_at) =>
    small({ created_at }),
  )
  const [needed, spent] = [hidden, old].map(({ id, pubkey }) => small({ kind: 5, pubkey, tags: [['e', id]] }))
  await store([old, ahead, hidden, needed, spent], A, OPERATOR)
  await sql`update sightings set seen_at = ${OLD}`
  await store([justCame], A)
  await enabled(archive)
  await expect.poll(() => held([old, ahead, justCame, hidden, needed, spent])).toEqual([justCame, hidden, needed])
  expect(await sql`select encode(target, 'hex') as id from event_deletions`).toEqual([{ id: hidden.id }])
})

test.each([
  ['one relay alone', [100], 1, []],
  ['two that are about equal', [60, 40], 2, []],
  ['one far above the others', [90, 5, 5], 3, [{ relay: 0, bytes: 10 }]],
  [
    'two far above the others, levelled',
    [48, 44, 8],
    30,
    [
      { relay: 0, bytes: 7 },
      { relay: 1, bytes: 3 },
    ],
  ],
  ['one just above its share', [13, ...Array(29).fill(3)], 30, [{ relay: 0, bytes: 3 }]],
])('who gives way first: %s', (_, shares, relays, cuts) => {
  const sample = shares.flatMap((count, onlyOn) =>
    Array.from({ length: count }, (_, at) => ({
      createdAt: at,
      kind: 1,
      isReplaced: false,
      author: `${onlyOn} ${at}`,
      onlyOn,
      bytes: 1,
    })),
  )
  expect(planRoll(sample, 10, 100, relays).cuts).toEqual(cuts)
})
