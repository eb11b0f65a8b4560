import fc from 'fast-check'
import { expect, test } from 'vitest'
import { Finder } from '../../../src/services/finder/finder.js'
import { urlsInEvent, urlsInList } from '../../../src/services/finder/found-urls.js'
import { insertEvents } from '../../../src/store/archive/events.js'
import { toColumns } from '../../../src/verifier/event-columns.js'
import { enabled, testContext } from '../../support/context.js'
import { makeEvent, makeKey } from '../../support/events.js'
import { httpListener, refusingHost } from '../../support/network.js'

const signal = new AbortController().signal
const storeEvents = (sql, events) => insertEvents(sql, toColumns(events))
const known = async ({ db }) => (await db.sql`select url from relays order by url collate "C"`).map(({ url }) => url)

test('lists of either shape are read, and a failing source costs only itself', async () => {
  const bodies = {
    '/list': ['WSS://A.example.org/', 'wss://a.example.org', 'ws://10.0.0.1', 'wss://quiet.example.org', 7, null],
    '/objects?key=hunter2': { relays: [{ url: 'ws://b.onion' }, 'wss://c.example.org', { name: 'no url' }] },
    '/odd': { error: 'gone' },
    '/huge': ['x'.repeat(17 * 2 ** 20)],
  }
  const api = await httpListener(({ url }, response) => url in bodies && response.end(JSON.stringify(bodies[url])))
  const sources = [
    { url: `http://${await refusingHost()}/` },
    { url: `http://${api.host}/hang`, timeout: 1 },
    { url: `http://${api.host}/off`, enabled: false },
    ...Object.keys(bodies).map((path) => ({ url: `http://${api.host}${path}` })),
  ]
  const network = { allow_private: [], deny_hosts: ['quiet.example.org'] }
  const context = await testContext({ finder: { api: { sources } }, network })
  const finder = await enabled(new Finder(context))

  expect(await finder.cycle(signal)).toMatchObject({ sources: 2, failedSources: 4, added: 3, refused: 4 })
  expect(await context.db.sql`select url, network, source, source_detail from relays order by id`.values()).toEqual([
    ['wss://a.example.org/', 'clearnet', 'api', `http://${api.host}/list`],
    ['ws://b.onion/', 'tor', 'api', `http://${api.host}/objects`],
    ['wss://c.example.org/', 'clearnet', 'api', `http://${api.host}/objects`],
  ])
  expect(await context.metrics.metrics()).toContain('{source="api",outcome="non-public"} 1')
  expect(context.logs.filter(({ level }) => level === 40)).toHaveLength(4)
})

test('relays are learnt from archived events, each event once', async () => {
  const context = await testContext()
  const finder = await enabled(new Finder(context))
  const at = (name) => `wss://${name}.example.org/`
  const id = '0'.repeat(64)
  const list = makeEvent({ kind: 10002, tags: [['r', at('a'), 'read'], ['r', 'wss://attic.local'], []] })
  await storeEvents(context.db.sql, [
    list,
    makeEvent({ kind: 10050, tags: [['relay', at('b')]] }),
    makeEvent({ kind: 3, content: JSON.stringify({ [at('c')]: { read: true } }), tags: [['p', id, at('d')]] }),
    makeEvent({ kind: 2, content: at('e') }),
    makeEvent({
      kind: 1,
      content: at('no'),
      tags: [
        ['e', id, at('f')],
        ['r', 'https://example.org'],
        ['d', at('no')],
      ],
    }),
    makeEvent({ kind: 30166, tags: [['d', at('g')]] }),
  ])

  expect(await finder.cycle(signal)).toMatchObject({ events: 6, added: 7, refused: 1 })
  expect(await known(context)).toEqual([...'abcdefg'].map(at))
  expect(await context.db.sql`select source_detail from relays where url = ${at('a')}`).toEqual([
    { source_detail: `10002:${list.id}` },
  ])
  await storeEvents(context.db.sql, [makeEvent({ kind: 9734, tags: [['relays', at('a'), at('h')]] })])
  expect(await finder.cycle(signal)).toMatchObject({ events: 1, added: 1 })
})

test('an unusual path that several people name gets in after a flood', async () => {
  const context = await testContext()
  const finder = await enabled(new Finder(context))
  const listing = (paths) =>
    makeEvent({ kind: 10002, tags: paths.map((path) => ['r', `wss://a.example.org/${path}`]) }, makeKey())
  await storeEvents(
    context.db.sql,
    [1, 2, 3].map((n) => listing(Array.from({ length: 100 }, (_, m) => `w${n}-${m}`))),
  )
  expect(await finder.cycle(signal)).toMatchObject({ added: 200, capped: 100 })
  await storeEvents(context.db.sql, [listing(['lone', 'club']), listing(['club']), listing(['club'])])
  expect(await finder.cycle(signal)).toMatchObject({ added: 1, capped: 1 })
  expect(await known(context)).toContain('wss://a.example.org/club')
})

test('any JSON in a list or an event gives only texts', () => {
  fc.assert(
    fc.property(fc.jsonValue(), fc.constantFrom(2, 3, 30166), fc.array(fc.array(fc.string())), (value, kind, tags) => {
      const lists = [value, [value], { relays: [{ url: value }] }].map(
        (body) => urlsInList(Buffer.from(JSON.stringify(body))) ?? [],
      )
      return [...lists.flat(), ...urlsInEvent({ kind, tags, content: JSON.stringify(value) })].every(
        (url) => typeof url === 'string',
      )
    }),
    { seed: 1, numRuns: 300 },
  )
})
