import { describe, expect, onTestFinished, test } from 'vitest'
import { ONCE } from '../../../src/runtime/component.js'
import { Publisher } from '../../../src/services/publisher/publisher.js'
import { publish } from '../../../src/store/publishing/outbox.js'
import { hearPassing } from '../../../src/store/publishing/passing-events.js'
import { enabled, testContext } from '../../support/context.js'
import { idsOf, makeEvent, makeEvents } from '../../support/events.js'
import { type RelayOptions, startRelay, type TestRelay } from '../../support/relay.js'

const TIMING = { answerMs: 10_000, sweepMs: 200, idleMs: 30_000 }
const never = new AbortController().signal
const request = 'ab'.repeat(32)
const answers = (count: number) => makeEvents(count, () => ({ kind: 7000, tags: [['e', request]] }))
const reports = (count: number, created_at = 100) =>
  makeEvents(count, (index) => ({ kind: 30166, created_at, tags: [['d', `wss://r${index}.example`]] }))
const stranger = ({ url }: { url: string }) => ({ url, trusted: false })
const operator = ({ url }: { url: string }) => ({ url, trusted: true })

async function relay(options: RelayOptions = {}) {
  const started = await startRelay(options)
  onTestFinished(() => started.stop())
  return started
}

async function setUp(homes: TestRelay[], { timing = {}, allow = ['127.0.0.0/8'], start = true } = {}) {
  const settings = { nostr: { relays: homes.map(({ url }) => url) }, network: { allow_private: allow } }
  const context = await testContext(settings)
  const publisher = new Publisher(context, { ...TIMING, ...timing })
  if (start) await enabled(publisher)
  const { sql } = context.db
  const send = (events, relays = homes.map(operator)) =>
    publish(
      sql,
      events.map((event) => ({ event, relays })),
    )
  const owed = async () => (await sql`select count(*) from outbox`)[0].count
  const said = (text: string) => context.logs.filter((line) => JSON.stringify(line).includes(text))
  return { context, settings, publisher, sql, send, owed, said, drained: () => expect.poll(owed).toBe(0) }
}

/** A relay that notes the order in which it takes events. */
async function orderly(options: RelayOptions, refuse = (_event) => undefined as string | undefined) {
  const taken: string[] = []
  const home = await relay({ ...options, write: (event) => refuse(event) ?? void taken.push(event.id) })
  return { home, taken }
}

describe('the outbox', () => {
  test('is delivered in order, once, without waiting for each OK', async () => {
    const held: (() => void)[] = []
    const home = await relay({ verify: false })
    const { send, drained } = await setUp([home])
    // Only a relay that has taken many is sent many at once.
    await send(answers(500))
    await drained()
    home.received.length = 0
    home.set({ intercept: (message, peer) => held.push(() => peer.handle(message)) > 0 })
    const events = answers(300)
    await send(events)
    await expect.poll(() => held.length).toBeGreaterThan(10)
    home.set({ intercept: undefined })
    for (const release of held) release()
    await drained()
    expect(home.written).toEqual(events)
  })

  test('a relay that is down or hangs delays no other, is named once, and gets only the newest when it is back', async () => {
    const [live, down, hung] = [await relay(), await relay(), await relay({ silent: true })]
    await down.stop()
    const { send, publisher, said } = await setUp([live, down], { timing: { answerMs: 600_000 } })
    const [answer, newer] = [answers(1), reports(3, 200)]
    await send([...answer, ...reports(3)], [stranger(hung), operator(down), operator(live)])
    await send(newer)
    await expect.poll(() => idsOf(live.find())).toEqual(idsOf([...answer, ...newer]))
    await expect.poll(() => publisher.health().detail).toContain('connection refused')

    await down.start()
    await expect.poll(() => idsOf(down.written)).toEqual(idsOf([...answer, ...newer]))
    expect(publisher.health().status).toBe('ok')
    expect(said('cannot publish')).toHaveLength(1)
  })

  test('an answer goes ahead of reports that a rate limit holds back', async () => {
    const home = await relay({ write: ({ kind }) => (kind === 30166 ? 'rate-limited: slow down' : undefined) })
    const { send, owed } = await setUp([home])
    await send(reports(200))
    await expect.poll(() => home.written.length).toBeGreaterThan(0)
    const answer = answers(1)
    await send(answer)
    await expect.poll(owed).toBe(200)
    expect(home.find()).toEqual(answer)
    expect(home.written.length).toBeLessThan(100)
  })

  test('starts gently, stops at a refusal, and stays clear of a ban', async () => {
    const home = await relay({ rateLimit: { count: 8, perMs: 60_000, of: 'writes' }, banAfter: 10 })
    const { send, publisher } = await setUp([home])
    await send([...answers(200), ...reports(200)])
    for (const event of answers(13)) publisher.sendOnce(event, [operator(home)])
    // The retry after the first refusals, which were on the wire together.
    await expect.poll(() => home.stats.rateLimited).toBeGreaterThan(4)
    expect([home.find().length, home.stats.isBanned]).toEqual([8, false])
    expect(home.stats.rateLimited).toBeLessThan(8)
  })

  test('knows a ban, keeps its events, and waits it out after a restart too', async () => {
    const home = await relay()
    home.stats.isBanned = true
    const { context, settings, sql, send, publisher, owed } = await setUp([home])
    await send(answers(20))
    await expect.poll(() => publisher.health().detail).toContain('banned us')
    await expect.poll(() => sql`select from relay_habits where habits ? 'closedUntil'`).toHaveLength(1)
    await publisher.disable()
    const { relays } = await testContext(settings, context)
    const { writer } = relays.to(operator(home), { signal: never })
    expect(await writer.publish(makeEvent())).toMatchObject({ outcome: 'unsent', retryAt: expect.any(Number) })
    writer.session.close()
    expect(home.written.length).toBeLessThanOrEqual(4)
    expect(await owed()).toBe(20)
  })

  test('a relay that is behind gets changed reports first, then those passed over, each newest first', async () => {
    const home = await relay()
    const { send, sql, publisher, drained } = await setUp([home], { start: false })
    const of = (name, created_at, nip = '1') =>
      makeEvent({
        kind: 30166,
        created_at,
        tags: [
          ['d', name],
          ['N', nip],
          ['rtt-open', `${created_at}`],
        ],
      })
    await send(
      ['same', 'later', 'skipped', 'changed'].map((name) => of(name, 1)),
      [],
    )
    for (const event of [of('skipped', 2), of('changed', 3, '42'), of('skipped', 4), of('same', 5), of('later', 6)])
      await send([event])
    await sql`update outbox set queued_at = queued_at - 1000`
    const held = []
    home.set({ intercept: (message, peer) => held.push(() => peer.handle(message)) > 0 })
    await enabled(publisher)
    await expect.poll(() => held.length === 4 && publisher.health().detail).toContain('behind by 4 events')
    for (const release of held) release()
    await drained()
    expect(home.written.map(({ tags }) => tags[0][1])).toEqual(['changed', 'skipped', 'later', 'same'])
    await expect.poll(() => publisher.health().status).toBe('ok')
  })

  test.each([false, true])('a rate limit loses nothing and keeps the order (by NOTICE: %s)', async (notice) => {
    let count = 0
    const { home, taken } = await orderly({
      intercept: ([, event], peer) => {
        // The first six pass; then nothing does until the first refused event is sent again.
        if (++count <= 6 || home.written.filter(({ id }) => id === events[6].id).length > 1) return false
        peer.send(notice ? ['NOTICE', 'rate-limited: slow down'] : ['OK', event.id, false, 'rate-limited: slow down'])
        return true
      },
    })
    const { send, drained } = await setUp([home])
    const events = answers(20)
    await send(events)
    await drained()
    expect(taken).toEqual(events.map(({ id }) => id))
  })

  test('an event that fails for now holds back its own job, and no other', async () => {
    const [first, second] = answers(2)
    const other = makeEvent()
    let isFailing = true
    const { home, taken } = await orderly({}, ({ id }) => (isFailing && id === first.id ? 'error: disk' : undefined))
    const { send, sql, drained } = await setUp([home])
    await send([first])
    await expect.poll(async () => (await sql`select from outbox where attempts > 0`).length).toBe(1)
    await send([second, other])
    await expect.poll(() => taken).toEqual([other.id])
    isFailing = false
    await drained()
    expect(taken).toEqual([other.id, first.id, second.id])
  })

  test.each<RelayOptions>([
    { auth: 'write' },
    { auth: 'all', lateChallenge: true, reasonPrefix: 'ERROR: ' },
    { write: 'short' },
    { refuseUpgrade: { status: 429, times: 2 } },
  ])('reaches a relay with %j', async (options) => {
    const home = await relay(options)
    const { send, drained } = await setUp([home])
    const events = [...answers(5), ...reports(5)]
    await send(events)
    await drained()
    expect(idsOf(home.find())).toEqual(idsOf(events))
    expect(home.received.filter(([verb]) => verb === 'AUTH')).toHaveLength(options.auth ? 1 : 0)
  })

  test.each<RelayOptions>([{ payment: true }, { pow: 40 }, { auth: 'write', members: [] }])(
    'a permanent refusal (%j) ends the attempts and is told once',
    async (options) => {
      const home = await relay(options)
      const { send, drained, said } = await setUp([home])
      await send(answers(5))
      await drained()
      expect(home.find()).toEqual([])
      expect(home.written.length).toBeLessThanOrEqual(options.auth ? 10 : 5)
      expect(said('refused an event')).toHaveLength(1)
    },
  )

  test('reads back from a relay that sends no OK, and leaves a half-open socket', async () => {
    const home = await relay({ write: 'silent' })
    const { send, drained } = await setUp([home], { timing: { answerMs: 500 } })
    const [before, after] = [answers(3), answers(3)]
    await send(before)
    await drained()
    home.silenceConnections()
    home.set({ write: undefined })
    await send(after)
    await drained()
    expect(idsOf(home.find())).toEqual(idsOf([...before, ...after]))
  })

  test('an event so large that the relay hangs up costs no other', async () => {
    const home = await relay({ maxMessageBytes: 2000 })
    const { send } = await setUp([home])
    const small = makeEvents(5)
    await send([makeEvent({ content: 'x'.repeat(3000) }), ...small])
    await expect.poll(() => idsOf(home.find())).toEqual(idsOf(small))
  })

  test("gives up on a stranger's relay in time, and never on the operator's", async () => {
    const [home, other] = [await relay(), await relay()]
    await Promise.all([home.stop(), other.stop()])
    const { send, sql } = await setUp([home])
    await send(answers(1), [operator(home), stranger(other)])
    await sql`update outbox set queued_at = queued_at - 901`
    await expect.poll(async () => [...(await sql`select trusted from outbox`)]).toEqual([{ trusted: true }])
  })

  test("a stranger's relay passes the guard", async () => {
    const other = await relay()
    const { send, drained } = await setUp([], { allow: [] })
    await send(answers(40), [stranger(other)])
    await drained()
    expect(other.requests).toEqual([])
  })

  test("connections to a stranger's host are few, and are closed when idle", async () => {
    const other = await relay()
    const { send, drained } = await setUp([], { timing: { idleMs: 600 } })
    const paths = Array.from({ length: 8 }, (_, index) => stranger({ url: `${other.url}/${index}` }))
    const dialledAtWrite: number[] = []
    other.set({ intercept: () => dialledAtWrite.push(other.requests.length) })
    await send(answers(1), paths)
    await drained()
    expect(new Set(other.requests.map(({ url }) => url)).size).toBe(8)
    expect(dialledAtWrite[0]).toBeLessThanOrEqual(4)
    await expect.poll(() => other.peers.size).toBe(0)
  })

  test('of two processes one delivers, and the other takes over', async () => {
    const home = await relay()
    const { context, settings, publisher, send, drained } = await setUp([home])
    const [before, after] = [answers(50), answers(50)]
    await send(before.slice(0, 1))
    await drained()
    await enabled(new Publisher(await testContext(settings, context), TIMING))
    await send(before.slice(1))
    await drained()
    await publisher.disable()
    await send(after)
    await drained()
    expect(home.written).toEqual([...before, ...after])
  })

  test('goes on after its database connections are cut', async () => {
    const home = await relay({ delay: { write: 20 } })
    const { send, sql, owed } = await setUp([home])
    const events = reports(300)
    await send(events)
    await expect.poll(() => home.written.length).toBeGreaterThan(0)
    await sql`select pg_terminate_backend(pid) from pg_stat_activity
      where datname = current_database() and pid <> pg_backend_pid()`
    await expect.poll(owed).toBe(0)
    expect(idsOf(home.find())).toEqual(idsOf(events))
  })

  test('a command delivers nothing until it flushes, and does not wait for a relay that is down', async () => {
    const [home, down] = [await relay(), await relay()]
    await down.stop()
    const { send, publisher, owed } = await setUp([home, down], { start: false })
    await enabled(publisher, ONCE)
    await send(reports(100))
    expect(home.requests).toEqual([])
    await publisher.flush(never)
    expect([home.find().length, await owed()]).toEqual([100, 100])
  })
})

test('sendOnce reaches relays and every process, and stores nothing', async () => {
  const home = await relay({ auth: 'write' })
  const { context, settings, publisher, sql } = await setUp([home])
  const heard: object[] = []
  await hearPassing((await testContext(settings, context)).db, (events) => heard.push(...events))
  const events = [makeEvent(), makeEvent({ content: '\0😀'.repeat(5000) }), makeEvent()]
  for (const event of events) publisher.sendOnce(event, [operator(home), stranger(home)])
  await expect.poll(() => idsOf(home.find())).toEqual(idsOf(events))
  await expect.poll(() => heard).toEqual(events)
  expect(await sql`select from own_events`).toHaveLength(0)
})

test('a home relay that goes and comes back is connected again with nothing to send', async () => {
  const home = await relay()
  const { publisher } = await setUp([home])
  const health = () => expect.poll(() => publisher.health())
  await health().toMatchObject({ status: 'ok', relays: [{ connected: true }] })
  await home.stop()
  await health().toMatchObject({ status: 'degraded', relays: [{ connected: false }] })
  await home.start()
  await health().toMatchObject({ status: 'ok', relays: [{ connected: true }] })
})
