import { hash } from 'node:crypto'
import fc from 'fast-check'
import { nip77, sortEvents } from 'nostr-tools'
import { matchFilter } from 'nostr-tools/filter'
import { expect, test } from 'vitest'
import { now } from '../../../src/runtime/clock.js'
import { insertEvents } from '../../../src/store/archive/events.js'
import { visibleIds } from '../../../src/store/archive/visibility.js'
import { toColumns } from '../../../src/verifier/event-columns.js'
import { idsOf, makeEvent, makeEvents, makeKey } from '../../support/events.js'
import { RelayStore } from '../../support/relay-store.js'
import { ownRelay } from './own-relay.js'

const [alice, bob, carol] = ['alice', 'bob', 'carol'].map(makeKey)

test('REQ, its hint and COUNT agree with a plain reading of NIP-01, over the archive and own events', async () => {
  const keys = Array.from({ length: 10 }, (_, index) => makeKey(`author ${index}`))
  const [kinds, words] = [
    [0, 1, 7, 30166],
    [...'abcdefghi', '', 'x'.repeat(5000)],
  ]
  const tag = fc.tuple(fc.constantFrom('t', 'T', 'e', 'd'), fc.constantFrom(...words))
  // Long lists have an index of their own.
  const padding = fc.constantFrom([], [], Array(17).fill(['x']))
  const fields = fc.record({
    key: fc.constantFrom(...keys),
    kind: fc.constantFrom(...kinds),
    created_at: fc.integer({ min: 1, max: 40 }),
    tags: fc.tuple(fc.array(tag, { maxLength: 4 }), padding).map((parts) => parts.flat()),
  })
  const events = fc.sample(fields, { seed: 1, numRuns: 400 }).map(({ key, ...rest }) => makeEvent(rest, key))
  const model = new RelayStore()
  for (const event of events) model.write(event)
  const { archive, own, connect } = await ownRelay()
  await archive(events.slice(0, 300))
  await own(events.slice(250))
  const client = await connect()

  const some = <T>(values: T[]) => fc.shuffledSubarray(values, { minLength: 1 })
  const rarely = <T>(value: fc.Arbitrary<T>) => fc.oneof({ weight: 3, arbitrary: fc.constant(undefined) }, value)
  const filter = fc
    .record({
      ids: rarely(some(idsOf(events))),
      authors: fc.option(some(keys.map(({ pubkey }) => pubkey)), { nil: undefined, freq: 2 }),
      kinds: fc.option(fc.oneof(some(kinds), some(kinds), fc.constant([...Array(20).keys()])), {
        nil: undefined,
        freq: 2,
      }),
      '#t': rarely(some(words)),
      '#e': rarely(some(words)),
      '#d': rarely(some(words)),
      since: rarely(fc.integer({ min: 1, max: 40 })),
      until: rarely(fc.integer({ min: 1, max: 40 })),
      limit: fc.option(fc.integer({ min: 1, max: 30 }), { nil: undefined }),
    })
    .map((made) => JSON.parse(JSON.stringify(made)))
  const agrees = fc.asyncProperty(filter, async (asked) => {
    const all = model.find().filter((event) => matchFilter(asked, event))
    const { events: sent, hint } = await client.query(asked)
    expect(sent).toEqual(all.slice(0, asked.limit))
    expect(hint).toBe(sent.length < all.length ? 'more' : 'finish')
    expect(await client.ask('c', 'COUNT', 'c', asked, asked)).toEqual(['COUNT', 'c', { count: all.length }])
  })
  await fc.assert(agrees, { seed: 2, numRuns: 120 })
})

test('edges: a silent cap, time 0, empty lists, limit 0, several filters and awkward text', async () => {
  const { archive, connect } = await ownRelay()
  const odd = makeEvent({ created_at: 0, kind: 7, content: `\0\ud800${'y'.repeat(1e6)}`, tags: [['t', '\0'], []] })
  const notes = makeEvents(501)
  await archive([odd, ...notes])
  const { query } = await connect()
  expect(await query({ kinds: [1] })).toMatchObject({ events: { length: 500 }, hint: 'more' })
  expect(await query({ kinds: [1], limit: 501 })).toMatchObject({ events: { length: 501 }, hint: 'finish' })
  expect(await query({ ids: idsOf(notes) })).toMatchObject({ events: { length: 501 }, hint: 'finish' })
  expect(await query({ ids: idsOf(notes), limit: 2 })).toMatchObject({ events: { length: 2 }, hint: 'more' })
  expect(await query({ until: 0 }, { '#t': ['\0'] })).toMatchObject({ events: [odd], hint: 'finish' })
  expect(await query({ authors: [] }, { kinds: [] }, { '#t': [] })).toMatchObject({ events: [], hint: 'finish' })
  expect(await query({ limit: 0 })).toMatchObject({ events: [], hint: undefined })
})

/** Unsigned, which the archive's own statement does not mind. */
const plain = (index: number, fields: object) => ({
  id: hash('sha256', `event ${index}`),
  pubkey: alice.pubkey,
  sig: '0'.repeat(128),
  created_at: index + 1,
  kind: 1,
  tags: [],
  content: '',
  ...fields,
})

test.each([
  ['all write in turns', (index) => ({ author: index % 80 })],
  ['only those write who are sampled', (index) => ({ author: (index % 10) * 8 })],
  ['those who are sampled fell silent long ago', (index) => ({ author: index < 80 ? index : 1 + (index % 7) })],
  ['the newest are hidden', (index) => ({ author: index % 80, tags: index < 300 ? [] : [['-']] })],
  ['all write in one second', (index) => ({ author: index % 80, created_at: 7 })],
])('a feed of many authors is right when %s', async (_, fieldsOf) => {
  const authors = Array.from({ length: 80 }, (_, index) => hash('sha256', `author ${index}`))
  const events = Array.from({ length: 700 }, (_, index) => {
    const { author, ...fields } = fieldsOf(index)
    return plain(index, { pubkey: authors[author], ...fields })
  })
  const { archive, connect } = await ownRelay()
  await archive(events)
  const { query } = await connect()
  for (const until of [1000, 40]) {
    const newest = sortEvents(events.filter(({ tags, created_at }) => tags.length === 0 && created_at <= until))
    for (const kinds of [[1, 6], undefined])
      expect(await query({ authors, kinds, until, limit: 12 })).toMatchObject({
        events: newest.slice(0, 12),
        hint: 'more',
      })
  }
})

test('look-ups that share a statement each get their own page, also beside a long thread', async () => {
  const roots = Array.from({ length: 6 }, (_, index) => hash('sha256', `root ${index}`))
  const events = Array.from({ length: 268 }, (_, index) =>
    plain(index, { tags: [['e', roots[index < 18 ? index % 6 : 5]]] }),
  )
  const { archive, connect } = await ownRelay()
  const clients = await Promise.all(roots.map(() => connect()))
  for (const held of [events.slice(0, 18), events]) {
    await archive(held)
    for (const filters of [
      roots.map((root, index) => ({ '#e': [root], limit: 1 + index })),
      roots.map((root, index) => ({ '#e': [root], ...(index % 2 && { until: 9 }), limit: 500 })),
      roots.map((_, index) => ({ ids: idsOf(events.slice(index, index + 3)), limit: 2 })),
    ]) {
      const pages = await Promise.all(clients.map(({ query }, index) => query(filters[index])))
      for (const [index, filter] of filters.entries()) {
        const all = sortEvents(held.filter((event) => matchFilter(filter, event)))
        const hint = all.length > filter.limit ? 'more' : 'finish'
        expect(pages[index]).toMatchObject({ events: all.slice(0, filter.limit), hint })
        clients[index].send('CLOSE', pages[index].id)
      }
    }
  }
})

test('look-ups of profiles that share a statement each get their own, also when one is large', async () => {
  const keys = Array.from({ length: 8 }, (_, index) => makeKey(`profile ${index}`))
  const claim = JSON.stringify({ pubkey: keys[0].pubkey })
  const profiles = keys.map((key, index) => makeEvent({ kind: 0, created_at: 100 - index, content: claim }, key))
  const { archive, own, connect } = await ownRelay()
  await Promise.all([archive(profiles.slice(1)), own(profiles.slice(0, 1))])
  const clients = await Promise.all(keys.slice(2).map(() => connect()))
  for (const content of [claim, 'x'.repeat(300_000)]) {
    profiles[3] = makeEvent({ kind: 0, created_at: 200 + content.length, content }, keys[3])
    await archive([profiles[3]])
    const wanted = clients.map((_, index) => profiles.slice(index, index + 3))
    const pages = await Promise.all(
      clients.map(({ query }, index) => query({ kinds: [0], authors: wanted[index].map(({ pubkey }) => pubkey) })),
    )
    expect(pages.map(({ events }) => events)).toEqual(wanted.map(sortEvents))
  }
})

test('hides what is ephemeral, expired, deleted, vanished, protected or private from those who may not have it', async () => {
  const [dave, erin] = ['dave', 'erin'].map(makeKey)
  const by = (key, kind: number, tags: string[][] = [], created_at = 100) => makeEvent({ kind, tags, created_at }, key)
  const [deleted, notHers] = [by(alice, 1), by(bob, 1)]
  const deletion = by(alice, 5, [
    ['e', deleted.id],
    ['e', notHers.id],
    ['a', `30023:${alice.pubkey}:old`],
    ['a', `30023:${alice.pubkey}:new`],
  ])
  const open = [
    notHers,
    deletion,
    by(alice, 5, [['e', deletion.id]]),
    by(alice, 30023, [['d', 'new']], 101),
    by(alice, 1, [['expiration', String(now() + 3600)]]),
    by(carol, 62, [['relay', 'ALL_RELAYS']]),
    by(carol, 1, [], 101),
    by(dave, 62, [['relay', 'wss://sonde.example/']]),
    by(erin, 62, [['relay', 'wss://elsewhere.example']]),
    by(erin, 1),
  ]
  const gone = [
    deleted,
    by(alice, 30023, [['d', 'old']]),
    by(alice, 1, [['expiration', '5']]),
    by(carol, 1),
    by(dave, 1),
  ]
  const guarded = by(alice, 1, [['-'], ['p', bob.pubkey]])
  const [message, wrap] = [by(alice, 4, [['p', bob.pubkey]]), by(makeKey(), 1059, [['p', bob.pubkey]])]
  const passing = [20_000, 24_133, 29_999].map((kind) => ({ ...by(alice, 1, [['p', bob.pubkey]]), kind }))
  const all = [...open, ...gone, ...passing, guarded, message, wrap]
  const publicUrl = 'https://sonde.example'
  const { connect, sql, context } = await ownRelay({ settings: { http: { public_url: publicUrl } } })
  const readers = []
  for (const [key, extra] of [
    [undefined, []],
    [alice, [guarded, message]],
    [bob, [message, wrap]],
    [erin, []],
  ] as const) {
    const client = await connect()
    if (key) expect(await client.logIn(key, 'wss://sonde.example')).toEqual([true, ''])
    readers.push({ key, extra, client, live: (await client.query({})).id })
  }
  // Only an older database holds ephemeral events.
  await sql.begin(async (transaction) => {
    await insertEvents(
      transaction,
      toColumns(all.map((event) => (passing.includes(event) ? { ...event, kind: 1 } : event))),
      undefined,
      undefined,
      { terms: context.archive.terms },
    )
    for (const { id, kind } of passing)
      await transaction`update events set kind = ${kind} where id = decode(${id}, 'hex')`
  })

  for (const { key, extra, client, live } of readers) {
    const expected = idsOf([...open, ...extra])
    await expect.poll(() => idsOf(client.eventsOf(live))).toEqual(expected)
    const singly = await Promise.all(all.map(({ id }) => client.query({ ids: [id] })))
    expect(idsOf(singly.flatMap(({ events }) => events))).toEqual(expected)
    expect(idsOf((await client.query({})).events)).toEqual(expected)
    expect(idsOf((await client.query({ ids: idsOf(all) })).events)).toEqual(expected)
    expect((await client.ask('c', 'COUNT', 'c', {}))[2]).toEqual({ count: expected.length })
    expect(await reconcile(client, {}, [])).toEqual({ have: [], need: expected })
    expect(await visibleIds(sql, idsOf(all), { pubkeys: key ? [key.pubkey] : [] })).toEqual(expected)
  }
})

test('a login for another relay is refused, whatever the Host header says', async () => {
  const client = await (await ownRelay()).connect({ host: 'middle.example' })
  expect(await client.logIn(alice, 'wss://middle.example')).toEqual([false, expect.stringContaining('another relay')])
  expect((await client.query({ kinds: [1059] })).end).toEqual(['CLOSED', 'q1', expect.stringMatching(/^auth-required/)])
})

async function reconcile(client, filter: object, held) {
  const storage = new nip77.NegentropyStorageVector()
  for (const event of held) storage.insert(event.created_at, event.id)
  storage.seal()
  const negentropy = new nip77.Negentropy(storage)
  const [have, need]: string[][] = [[], []]
  let reply = await client.ask('n', 'NEG-OPEN', 'n', filter, negentropy.initiate())
  for (;;) {
    expect(reply[0]).toBe('NEG-MSG')
    const next = negentropy.reconcile(
      reply[2],
      (id) => have.push(id),
      (id) => need.push(id),
    )
    if (!next) return { have: have.sort(), need: need.sort() }
    reply = await client.ask('n', 'NEG-MSG', 'n', next)
  }
}

test('NIP-77 finds the difference with the client of nostr-tools', async () => {
  const events = makeEvents(400, (index) => ({ created_at: 1 + (index >> 6), kind: index % 2 ? 1 : 7 }))
  const { archive, own, connect } = await ownRelay()
  await archive(events.slice(10, 350))
  await own(events.slice(300))
  const client = await connect()
  const notes = (list) => list.filter(({ kind }) => kind === 1)
  expect(await reconcile(client, { kinds: [1] }, notes(events.slice(0, 200)))).toEqual({
    have: idsOf(notes(events.slice(0, 10))),
    need: idsOf(notes(events.slice(200))),
  })
  expect(await client.ask('n', 'NEG-MSG', 'n', '6101')).toEqual(['NEG-ERR', 'n', expect.stringMatching(/^invalid/)])
  expect(await client.ask('n', 'NEG-MSG', 'n', '61')).toEqual(['NEG-ERR', 'n', expect.stringMatching(/^closed/)])
})

test("the bot's own direct messages go only to their readers, stored or live", async () => {
  const { connect, own } = await ownRelay()
  const [stranger, reader] = [await connect(), await connect()]
  await reader.logIn(alice)
  const filter = { '#p': [alice.pubkey] }
  const live = [(await stranger.query(filter)).id, (await reader.query(filter)).id]
  const events = [4, 1059, 1].map((kind) => makeEvent({ kind, tags: [['p', alice.pubkey]] }, bob))
  await own(events)
  await expect.poll(() => [stranger.eventsOf(live[0]), reader.eventsOf(live[1])]).toEqual([events.slice(2), events])
  expect((await stranger.query(filter)).events).toEqual(events.slice(2))
  expect((await reader.query(filter)).events).toHaveLength(3)
})
