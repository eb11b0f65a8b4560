import fc from 'fast-check'
import { expect, test } from 'vitest'
import { ONCE } from '../../../src/runtime/component.js'
import { ReportImporter } from '../../../src/services/consensus/report-importer.js'
import { Finder } from '../../../src/services/finder/finder.js'
import { listPage, urlsInEvent } from '../../../src/services/finder/found-urls.js'
import { restAfter } from '../../../src/services/finder/list-source.js'
import { insertEvents } from '../../../src/store/archive/events.js'
import { toColumns } from '../../../src/verifier/event-columns.js'
import { enabled, testContext } from '../../support/context.js'
import { makeEvent, makeKey } from '../../support/events.js'
import { relayUrl, report } from '../../support/monitors.js'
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

test('a list that pages is followed to its end, and one that breaks off gives what it has and says so', async () => {
  const api = await httpListener((request, response) => {
    const { pathname, searchParams } = new URL(request.url, 'http://list')
    const offset = pathname === '/stuck' ? 0 : Number(searchParams.get('offset'))
    const all = Array.from({ length: 120 }, (_, n) => ({ relayUrl: `wss://${pathname.slice(1)}${n}.example.org` }))
    if (pathname === '/broken' && offset > 0) response.statusCode = 500
    response.end(JSON.stringify({ relays: all.slice(offset, offset + 50), total: 120, limit: 50, offset }))
  })
  const sources = ['whole?key=1', 'stuck', 'broken'].map((path) => ({ url: `http://${api.host}/${path}` }))
  const context = await testContext({ finder: { api: { sources } } })
  expect(await (await enabled(new Finder(context))).cycle(signal)).toMatchObject({ added: 220, failedSources: 2 })
  expect(JSON.stringify(context.logs)).toMatch(/after 50 entries, it gave the same page.*after 50 entries, HTTP 500/)
})

test('a source that stays dead is asked ever more seldom, over restarts too, and degrades nothing', async () => {
  let asked = 0
  const api = await httpListener((_, response) => response.writeHead(++asked > 3 ? 200 : 502).end('[]'))
  const context = await testContext({ finder: { api: { sources: [{ url: `http://${api.host}/` }] } } })
  const finder = await enabled(new Finder(context), ONCE)
  for (let cycles = 0; cycles < 5; cycles++) {
    await finder.enable({ argument: ONCE })
    await finder.cycle(signal)
  }
  expect([asked, finder.health()]).toEqual([3, { status: 'ok', detail: `no list from ${api.host}` }])
  await context.db.sql`update service_state set value = jsonb_set(value, '{failedAt}', '0') where key like 'list %'`
  expect(await finder.cycle(signal)).toMatchObject({ sources: 1 })
  expect(finder.health()).toEqual({ status: 'ok' })
  expect([3, 4, 99].map((failures) => restAfter(failures, 3600) / 3600)).toEqual([2, 4, 168])
})

test("relays are learnt from monitors' reports as they come, with nothing archived", async () => {
  const context = await testContext()
  const importer = new ReportImporter(context)
  await importer.take([report(makeKey(), relayUrl('before'), { open: null })])
  const finder = await enabled(new Finder(context), ONCE)
  expect(await finder.cycle(signal)).toMatchObject({ added: 1 })
  await finder.enable({ first: false })
  await importer.take([report(makeKey(), relayUrl('later'))])
  await expect.poll(() => known(context)).toEqual(['before', 'later'].map(relayUrl))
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
        (body) => listPage(Buffer.from(JSON.stringify(body)))?.urls ?? [],
      )
      return [...lists.flat(), ...urlsInEvent({ kind, tags, content: JSON.stringify(value) })].every(
        (url) => typeof url === 'string',
      )
    }),
    { seed: 1, numRuns: 300 },
  )
})
