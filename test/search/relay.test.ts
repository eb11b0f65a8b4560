import { expect, onTestFinished, test } from 'vitest'
import { now } from '../../src/runtime/clock.js'
import { insertEvents } from '../../src/store/archive/events.js'
import { SEARCH_LIMITS } from '../../src/store/search/searcher.js'
import { toColumns } from '../../src/verifier/event-columns.js'
import { ownRelay } from '../services/relay/own-relay.js'
import { testApi } from '../support/api.js'
import { hex } from '../support/archive.js'
import { idsOf, makeEvent, makeKey } from '../support/events.js'
import { setRanks } from '../support/ranks.js'
import { indexed, many, note, profile } from './events.js'

const count = async (client, ...filters) => (await client.ask('c', 'COUNT', 'c', ...filters))[2]

test('results come best first across filters, with a true hint, a count, and then live', async () => {
  const { relay, context, sql, archive, own, connect } = await ownRelay()
  expect(relay.document().supported_nips).toContain(50)
  const ranked = note('old rye', { kind: 1111, created_at: 1000 })
  const notes = many(3, (index) => note(`rye ${index}`, { created_at: now() - 100 - index }))
  const ownProfile = makeEvent({ kind: 0, content: '{"name":"Relaysonde"}' })
  await Promise.all([
    archive([ranked, ...notes, note('wheat')]),
    own([ownProfile]),
    setRanks(sql, { [ranked.pubkey]: 5 }),
  ])
  await indexed(context)
  const client = await connect()

  expect(await client.query({ search: 'rye', kinds: [1] }, { search: 'RYE', kinds: [1111] })).toMatchObject({
    events: [ranked, ...notes],
    hint: 'finish',
  })
  expect(await client.query({ search: 'rye', limit: 2 })).toMatchObject({ events: [ranked, notes[0]], hint: 'more' })
  expect((await client.query({ search: 'rye', ids: [notes[1].id, ownProfile.id] })).events).toEqual([notes[1]])
  expect((await client.query({ search: 'relays', kinds: [0] })).events).toEqual([ownProfile])
  expect(await count(client, { search: 'rye', limit: 1 })).toEqual({ count: 4 })
  expect(await count(client, { search: 'rye', since: 2000 }, { search: '1' }, { kinds: [0] })).toEqual({ count: 4 })
  expect(await count(client, { search: 'barley' })).toEqual({ count: 0 })

  const { id } = await client.query({ search: '"fresh rye"', limit: 0 })
  const fresh = note('Fresh rye!')
  await archive([note('rye, not fresh'), note('fresh rye', { kind: 7 }), fresh])
  await expect.poll(() => client.eventsOf(id)).toEqual([fresh])
  expect((await client.query({ search: '"fresh rye"' })).events).toEqual([fresh])
})

test('what a viewer may not have is neither found nor counted, whether it was hidden before indexing or after', async () => {
  const { context, sql, archive, connect } = await ownRelay()
  const author = makeKey()
  const by = (fields) => note('rye', { pubkey: author.pubkey, ...fields })
  const [deleted, guarded, restricted] = [by({}), by({ tags: [['-']] }), by({})]
  const [first, second] = [1, 2].map((created_at) => by({ kind: 30_023, created_at, tags: [['d', 'a']] }))
  const renamed = (name, created_at) => profile({ name }, { pubkey: author.pubkey, created_at })
  await archive([
    deleted,
    guarded,
    first,
    renamed('rye', 1),
    by({ tags: [['expiration', '5']] }),
    by({ kind: 4 }),
    by({ kind: 30_024 }),
  ])
  await insertEvents(sql, toColumns([restricted]), undefined, undefined, { restricted: new Set([restricted.id]) })
  await indexed(context)
  await archive([second, renamed('oat', 2), by({ kind: 5, tags: [['e', deleted.id]] })])

  const client = await connect()
  for (const filter of [{ search: 'rye' }, { search: 'rye', authors: [author.pubkey] }]) {
    expect(await client.query({ ...filter, limit: 1 })).toMatchObject({ events: [second], hint: 'finish' })
    expect(await count(client, filter)).toEqual({ count: 1 })
  }
  await client.logIn(author)
  expect(idsOf((await client.query({ search: 'rye' })).events)).toEqual(idsOf([second, guarded]))
  await archive([restricted])
  expect(await count(await connect(), { search: 'rye' })).toEqual({ count: 2 })
})

test('any text gets results or none, and what is too long, too many or turned off is refused', async () => {
  const { context, archive, connect } = await ownRelay()
  const odd = note('null\0byte 100%')
  await archive([odd, ...many(5, (index) => note(`rye ${index}`))])
  await indexed(context)
  const client = await connect()
  const texts = [
    '%',
    '\0',
    '\ud800',
    "'; drop table events; --",
    'a & | !(:*',
    '"',
    '\\',
    'a '.repeat(250),
    'ﷺ'.repeat(500),
  ]
  for (const search of texts)
    expect(await client.query({ search }), search).toMatchObject({ events: [], hint: 'finish' })
  for (const search of ['null\0byte', '100%']) expect((await client.query({ search })).events).toEqual([odd])
  expect((await client.query({ search: '' })).events).toHaveLength(6)
  expect((await client.query({ search: 'x'.repeat(501) })).end[2]).toBe(
    'invalid: search may have 500 characters at most',
  )

  const { counted } = SEARCH_LIMITS
  onTestFinished(() => void Object.assign(SEARCH_LIMITS, { counted }))
  SEARCH_LIMITS.counted = 4
  expect(await count(client, { search: 'rye' })).toMatch(/^blocked: more than 4 events may match/)

  context.config.search.enabled = false
  expect((await client.query({ search: 'rye' })).end[2]).toMatch(/^unsupported: search is turned off/)
  expect(context.logs.filter(({ level }) => level >= 50)).toEqual([])
})

test('searches that hang hold two connections, and plain reads go on', async () => {
  const { sql, archive, connect } = await ownRelay()
  await archive([note('rye')])
  const clients = await Promise.all(many(12, () => connect()))
  const waiting = async () =>
    (await sql`select from pg_stat_activity where datname = current_database() and wait_event_type = 'Lock'`).length
  let searches = []
  await sql.begin(async (holder) => {
    await holder`lock table search_segments`
    searches = clients.slice(1).map((client) => client.query({ search: 'rye' }))
    await expect.poll(waiting).toBe(2)
    expect((await clients[0].query({ kinds: [1] })).events).toHaveLength(1)
    expect(await waiting()).toBe(2)
  })
  for (const { events } of await Promise.all(searches)) expect(events).toHaveLength(1)
})

test('GET /archive/search gives public events, best first, and names a bad parameter', async () => {
  const { context, call } = await testApi()
  const [person, found] = [profile({ name: 'Ryeland' }, { pubkey: hex(1) }), note('rye')]
  await insertEvents(context.db.sql, toColumns([found, person, note('rye', { tags: [['-']] })]))
  const get = async (query: string) => (await call(`/archive/search?${query}`)).body
  expect(await get('q=rye')).toEqual({ events: [person, found] })
  expect(await get('q=rye&limit=1')).toEqual({ events: [person] })
  expect(await get('q=rye&kinds=1,30023')).toEqual({ events: [found] })
  expect(await get('q=rye&kinds=&limit=')).toEqual({ events: [person, found] })
  for (const query of ['q=', 'q=%00%25']) expect(await get(query)).toEqual({ events: [] })
  for (const query of ['', `q=${'x'.repeat(501)}`, 'kinds=x&q=a', 'limit=0&q=a']) {
    expect((await get(query)).error.message).toMatch(new RegExp(`^${query.split('=')[0] || 'q'}: `))
  }
})
