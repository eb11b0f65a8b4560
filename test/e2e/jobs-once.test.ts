import { describe, expect, test } from 'vitest'
import { jobs } from '../../handlers/index.js'
import { now } from '../../src/runtime/clock.js'
import { correspondent } from '../support/correspondent.js'
import { isFinal, makeRequest, statusOf, tag } from '../support/customer.js'
import { forge, makeEvent, makeKey } from '../support/events.js'
import { sharedProvider, testProvider } from '../support/provider.js'

const { home, sql, relay, bot, customer } = await sharedProvider({ homes: [{}, {}, { auth: 'all' }] })

const repliesOn = (relay, request) => relay.find({ kinds: [request.kind + 1000, 7000], '#e': [request.id] })
const finalsOn = (relay, request) => repliesOn(relay, request).filter(isFinal)
const isListening = (relay) => relay.subscriptions.some(({ kinds, limit }) => kinds?.includes(5762) && limit === 2)
const deliver = (relay, event) => {
  relay.add(event)
  relay.broadcast(event)
}

describe('while it runs', () => {
  test('a request that comes on three relays and its own gets one result, on all of them', async () => {
    await expect.poll(() => home.every(isListening)).toBe(true)
    const own = await customer(bot.relayUrl)
    const request = makeRequest(5762)
    for (const relay of home) deliver(relay, request)
    expect((await own.send(request)).ok).toBe(true)
    const { id } = await own.final(request)
    for (const relay of home) await expect.poll(() => finalsOn(relay, request).map((event) => event.id)).toEqual([id])
    expect(await own.send(request)).toMatchObject({ ok: true, message: expect.stringMatching(/^duplicate/) })
  })

  test('each status is dated later than the one before; a job that ends at once sends no `processing`', async () => {
    const quick = makeRequest(5762)
    const request = makeRequest(5760, [['i', (await relay({ delay: { read: 3000 } })).url]])
    for (const event of [quick, request]) deliver(home[0], event)
    const feedback = () => repliesOn(home[0], request).filter(({ kind }) => kind === 7000)
    await expect
      .poll(() =>
        feedback()
          .toSorted((a, b) => a.created_at - b.created_at)
          .map(statusOf),
      )
      .toEqual(['processing', 'success'])
    expect(new Set(feedback().map(({ created_at }) => created_at)).size).toBe(2)
    const written = ({ id }) => home[0].written.filter((event) => tag(event, 'e')?.[1] === id).map(statusOf)
    expect(written(quick)).toEqual(['result', 'success'])
  })

  test('a forged copy that comes first does not hide the request', async () => {
    const request = makeRequest(5762)
    home[0].broadcast(forge(request))
    home[0].broadcast({ ...request, tags: [['param', 'limit', 'x']] })
    home[0].broadcast(request)
    await expect.poll(() => finalsOn(home[0], request).map(statusOf)).toEqual(['result'])
  })

  test.each([
    ['four dropped connections', 4, (relay) => relay.dropConnections()],
    ['CLOSED', 2, (relay) => relay.closeSubscriptions()],
  ])('it listens again after %s, and finds what came in between', async (_, times, disturb) => {
    for (let round = 0; round < times; round++) {
      const [missed, live] = [makeRequest(5762), makeRequest(5762)]
      disturb(home[1])
      home[1].add(missed)
      await expect.poll(() => finalsOn(home[0], missed)).toHaveLength(1)
      home[1].broadcast(live)
      await expect.poll(() => finalsOn(home[0], live)).toHaveLength(1)
    }
  })

  test('replies go to five of the relays that a request names, past a dead one, and never to a private address', async () => {
    const [silent, ...named] = await Promise.all([{ silent: true }, {}, {}, {}, {}, {}].map(relay))
    const request = makeRequest(5762, [
      ['relays', 'ws://10.0.0.1', 'not a url', silent.url, ...named.map(({ url }) => url)],
    ])
    deliver(home[0], request)
    for (const relay of named.slice(0, 4)) await expect.poll(() => finalsOn(relay, request)).toHaveLength(1)
    expect(named[4].requests).toEqual([])
    expect(await sql`select 1 from outbox where relay_url like '%10.0.0.1%'`).toEqual([])
  })

  test.each([
    ['for another provider', makeRequest(5762, [['p', makeKey().pubkey]]), /^blocked: .*another provider/],
    ['that has expired', makeRequest(5762, [['expiration', String(now() - 1)]]), /^invalid: .*expired/],
    ['from two hours ago', makeRequest(5762, [], makeKey(), { created_at: now() - 7200 }), /^invalid: .*hour old/],
    ['from tomorrow', makeRequest(5762, [], makeKey(), { created_at: now() + 86_400 }), /^invalid: /],
    ['of another kind', makeRequest(5100), /^blocked: /],
    ['that is a note', makeEvent(), /^blocked: /],
  ])('its own relay refuses an event %s', async (_, event, reason) => {
    expect(await (await customer(bot.relayUrl)).send(event)).toEqual({
      ok: false,
      message: expect.stringMatching(reason),
    })
    expect(await sql`select 1 from jobs where id = decode(${event.id}, 'hex')`).toEqual([])
  })

  test('it sends a heartbeat for each job, but for admin where there is no admin', async () => {
    const announced = () => home[0].find({ kinds: [31990] }).map((event) => tag(event, 'd')[1])
    await expect.poll(announced).toHaveLength(jobs.length - 1)
    expect(announced()).not.toContain('relaysonde-admin')
    const beats = () => home[0].written.filter(({ kind }) => kind === 11998)
    await expect
      .poll(() =>
        beats()
          .map((beat) => tag(beat, 'd')[1])
          .sort(),
      )
      .toEqual(announced().sort())
    // A relay passes on a replaceable event only if it is newer than the last.
    expect(beats().map(({ created_at }) => created_at - beats()[0].created_at)).toEqual([...announced().keys()])
    expect(beats()[0].tags.slice(1)).toEqual([
      ['status', 'online'],
      ['expiration', String(beats()[0].created_at + 900)],
    ])
  })
})

test('requests from the hour that it was down are answered, in spite of a cap and the rate limit', async () => {
  const key = makeKey()
  const aged = (seconds, tags = []) => makeRequest(5762, tags, key, { created_at: now() - seconds })
  const owed = Array.from({ length: 30 }, (_, index) => aged(100 * index + 1))
  const [old, expired, withdrawn] = [aged(4000), aged(50, [['expiration', String(now() - 5)]]), aged(55)]
  const deletions = [
    makeEvent({ kind: 5, tags: [['e', withdrawn.id]] }, key),
    makeEvent({ kind: 5, tags: [['e', owed[0].id]] }),
  ]
  const { site, home, sql } = await testProvider({
    homes: [{ cap: 8, events: [...owed, old, expired, withdrawn, ...deletions] }],
    settings: { dvm: { rate_limit: { per_minute: 3 } } },
  })
  await site.start()
  await expect
    .poll(() => owed.flatMap((request) => finalsOn(home[0], request).map(statusOf)))
    .toEqual(owed.map(() => 'result'))
  expect(await sql`select count(*) from jobs`).toEqual([{ count: 30 }])
})

test('a job that kill -9 interrupts gets one result after the restart, and a finished one gets no second', async () => {
  const { site, home, relay } = await testProvider()
  const target = await relay({ silent: true })
  const [finished, interrupted] = [makeRequest(5762), makeRequest(5760, [['i', target.url, 'url']])]
  home[0].add(finished, interrupted)
  const first = await site.start()
  await expect.poll(() => finalsOn(home[0], finished).length + repliesOn(home[0], interrupted).length).toBe(2)
  await first.stop('SIGKILL')
  target.set({ silent: false })
  await site.start()
  await expect
    .poll(() => finalsOn(home[0], interrupted).map(({ content }) => JSON.parse(content).relays[0].online))
    .toEqual([true])
  expect(finalsOn(home[0], finished)).toHaveLength(1)
})

test("a person's own profile is left alone, and so are their messages", async () => {
  const { site, home, key, customer } = await testProvider()
  const profile = makeEvent({ kind: 0, content: '{"name":"me"}', created_at: now() - 1000 }, key)
  home[0].add(profile)
  const { logs, relayUrl } = await site.start()
  await expect.poll(() => home[0].find({ kinds: [10002] })).toHaveLength(1)
  expect(home[0].written.filter(({ kind }) => kind === 0 || kind === 10050)).toEqual([])
  const verdict = await (await customer(relayUrl)).send(correspondent(key.pubkey).write('list'))
  expect(verdict).toEqual({ ok: false, message: 'blocked: this bot takes no direct messages' })
  expect(home[0].subscriptions.filter(({ kinds }) => kinds?.includes(1059))).toEqual([])
  expect(logs.filter(({ msg }) => /kind 0 that the bot did not write/.test(msg))).toHaveLength(1)
})
