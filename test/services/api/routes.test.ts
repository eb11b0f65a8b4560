import { hash } from 'node:crypto'
import { request } from 'node:http'
import { npubEncode } from 'nostr-tools/nip19'
import { getToken } from 'nostr-tools/nip98'
import { describe, expect, test } from 'vitest'
import { now } from '../../../src/runtime/clock.js'
import { ReportImporter } from '../../../src/services/consensus/report-importer.js'
import { rescore } from '../../../src/services/consensus/rescore.js'
import { testApi } from '../../support/api.js'
import { forge, makeEvent, makeKey } from '../../support/events.js'
import { announcement, relayUrl, report } from '../../support/monitors.js'

const [a, b, admin] = ['a', 'b', 'admin'].map(makeKey)

test('serves monitors and relays, with paging, CORS and clear refusals', async () => {
  const { context, call } = await testApi()
  const tags = [
    ['N', '1'],
    ['N', '11'],
  ]
  await new ReportImporter(context).take([
    announcement(a, { age: 50 }),
    report(b, relayUrl(1), { tags }),
    report(b, relayUrl(2)),
  ])
  await rescore(context, new AbortController().signal)

  const list = await call('/monitors?limit=1&offset=1')
  expect(list.body).toMatchObject({ total: 2, monitors: [{ pubkey: a.pubkey }], analytics: [{ pubkey: a.pubkey }] })
  expect(list.headers.get('access-control-allow-origin')).toBe('*')
  expect((await call(`/monitors/${npubEncode(a.pubkey)}`)).body).toMatchObject({
    monitor: { frequency: 3600 },
    analytics: {},
  })
  expect((await call(`/monitors/${b.pubkey}/analytics`)).body).toMatchObject({ relayCount: 2, coverage: 1 })
  expect((await call('/monitors/analytics')).body.map(({ pubkey }) => pubkey)).toEqual([b.pubkey, a.pubkey])
  expect((await call('/relays/?nips=1&nips=11')).body).toMatchObject({ total: 1, relays: [{ url: relayUrl(1) }] })
  expect((await call('/relays/state?url=relay-2.example.com')).body).toMatchObject({
    relay: { online: true },
    uptime: null,
  })

  for (const [path, status, code, words] of [
    ['/relays/audit?url=relay-1.example.com', 404, 'not-found', 'an audit-relay job'],
    ['/monitors/nobody', 400, 'invalid', 'pubkey: write a public key'],
    [`/monitors/${admin.pubkey}`, 404, 'not-found', 'no monitor'],
    ['/relays?limit=lots', 400, 'invalid', 'limit: write a whole number'],
    ['/relays?search=%00', 400, 'invalid', 'search:'],
    ['/relays/state', 400, 'invalid', 'url: give one relay'],
    ['/relays/state?url=other.example.com', 404, 'not-found', 'check-relay'],
    ['/%ff', 404, 'not-found', 'no such route'],
  ] as const) {
    const reply = await call(path)
    expect(reply).toMatchObject({ status, body: { error: { code, message: expect.stringContaining(words) } } })
    expect(reply.headers.get('access-control-allow-origin')).toBe('*')
  }
})

test('describes every route in OpenAPI 3.1, and serves NIP-11 and metrics', async () => {
  const { api, call } = await testApi()
  const { openapi, paths } = (await call('/openapi.json')).body
  expect(openapi).toBe('3.1.0')
  expect(Object.keys(paths)).toEqual(
    expect.arrayContaining([
      '/health',
      '/monitors',
      '/monitors/{pubkey}/analytics',
      '/policy',
      '/relays',
      '/relays/state',
    ]),
  )
  expect(paths['/relays'].get.parameters).toContainEqual(
    expect.objectContaining({ name: 'limit', required: false, schema: expect.objectContaining({ maximum: 1000 }) }),
  )
  const document = await call('/', { headers: { Accept: 'application/nostr+json' } })
  expect([document.body, document.headers.get('content-type')]).toEqual([{ name: 'own' }, 'application/nostr+json'])
  expect((await call('/plain', { headers: { Accept: 'application/nostr+json' } })).body).toEqual({ name: 'own' })
  expect(await (await fetch(`${api.url}/metrics`)).text()).toContain('route="/openapi.json",status="200"')
})

test('serves bare lists of URLs, and counts that follow the filters', async () => {
  const { context, call } = await testApi()
  const tagged = (text) => ({ tags: text.split(',').map((tag) => tag.split(' ')) })
  await new ReportImporter(context).take([
    report(a, relayUrl(1), tagged('N 1,N 42,s git+https://example.com/StrFry.git,l DE countryCode,R payment')),
    report(a, relayUrl(2), tagged('N 1,s strfry,n tor')),
    report(a, relayUrl(3), { open: null, ...tagged('N 42,s __proto__') }),
  ])
  await rescore(context, new AbortController().signal)
  const lists = { online: [1, 2], offline: [3], public: [2], paid: [1], 'nip/42': [1], 'nip/01': [1, 2], 'nip/9': [] }
  for (const [path, numbers] of Object.entries(lists)) {
    expect([path, (await call(`/v1/${path}`)).body]).toEqual([path, numbers.map(relayUrl)])
  }
  expect((await call('/v1/nip/many')).status).toBe(400)
  expect(Object.entries((await call('/relays/stats')).body.software)).toEqual([
    ['strfry', 2],
    ['__proto__', 1],
  ])
  expect((await call('/relays/stats?nips=1')).body).toEqual({
    total: 2,
    online: 2,
    software: { strfry: 2 },
    country: { DE: 1 },
    network: { clearnet: 1, tor: 1 },
    nips: { 1: 2, 42: 1 },
  })
})

test('says 503 while jobs cannot be served or the database is away', async () => {
  const body = { status: 'degraded', pubkey: null, components: {} }
  const { context, call } = await testApi({}, { parts: { health: () => ({ ready: false, body }) } })
  expect(await call('/health')).toMatchObject({ status: 503, body })
  const { url } = context.db
  await context.db.close()
  expect(await call('/relays')).toMatchObject({ status: 503, body: { error: { code: 'unavailable' } } })
  context.db.open(url, 2)
  expect((await call('/relays')).status).toBe(200)
})

describe('PUT /policy', () => {
  const settings = { admin: { allowed_pubkeys: [npubEncode(admin.pubkey)] } }
  const body = '{ "quorum": 0.7 }'
  const token = (u: string, { key = admin, method = 'PUT', extra = [], ...fields } = {}) =>
    makeEvent({ kind: 27235, content: '', tags: [['u', u], ['method', method], ...extra], ...fields }, key)
  const header = (event) => `Nostr ${Buffer.from(JSON.stringify(event)).toString('base64')}`
  const put = (event, text = body) => ({ method: 'PUT', body: text, headers: { Authorization: header(event) } })

  test('takes a token made by nostr-tools, and the policy is kept', async () => {
    const { api, call } = await testApi(settings)
    const change = { madScale: 3, weights: { recency: 0.7, reliability: 0.3 } }
    const Authorization = await getToken(`${api.url}/policy`, 'put', (event) => makeEvent(event, admin), true, change)
    const policy = { quorum: 0.5, labelQuorum: 0.4, ...change }
    const reply = await call('/policy', { method: 'PUT', body: JSON.stringify(change), headers: { Authorization } })
    expect(reply).toMatchObject({ status: 200, body: { success: true, policy } })
    expect((await call('/policy')).body).toEqual({ policy })
  })

  test('refuses each fault by name, and changes nothing', async () => {
    const { api, call } = await testApi(settings)
    const u = `${api.url}/policy`
    for (const [init, status, words] of [
      [{ method: 'PUT', body }, 401, 'Authorization: Nostr'],
      [{ method: 'PUT', body, headers: { Authorization: 'Nostr abcd' } }, 401, 'base64'],
      [put(forge(token(u))), 401, 'signature'],
      [put(token(u, { kind: 1 })), 401, 'kind 27235'],
      [put(token(u, { created_at: now() - 90 })), 401, 'within 60 s'],
      [put(token(u, { created_at: now() + 900 })), 401, 'within 60 s'],
      [put(token(`${u}?x`)), 401, `u tag must be ${u}`],
      [put(token(u, { method: 'GET' })), 401, 'method'],
      [put(token(u, { extra: [['payload', hash('sha256', '{}')]] })), 401, 'payload'],
      [put(token(u, { key: a })), 403, 'admin.allowed_pubkeys'],
      [put(token(u, { content: '1' }), 'quorum=1'), 400, 'must be JSON'],
      [put(token(u, { content: '2' }), '{"madScale":0}'), 400, 'madScale'],
      [put(token(u, { content: '3' }), '{"weights":{"recency":1,"reliability":1}}'), 400, 'sum to 1'],
      [put(token(u), ' '.repeat(20_000)), 413, '16384 bytes'],
    ] as const) {
      expect(await call('/policy', init)).toMatchObject({
        status,
        body: { error: { message: expect.stringContaining(words) } },
      })
    }
    expect((await call('/policy')).body.policy).toMatchObject({ quorum: 0.5, madScale: 2 })
  })

  test('takes the public URL behind a proxy, once among all processes', async () => {
    const proxied = { ...settings, http: { public_url: 'https://sonde.example.com/bot/' } }
    const first = await testApi(proxied)
    const second = await testApi(proxied, { beside: first.context })
    const init = put(token('https://sonde.example.com/bot/policy', { extra: [['payload', hash('sha256', body)]] }))
    const replies = await Promise.all([first, second, first].map(({ call }) => call('/policy', init)))
    expect(replies.map(({ status }) => status).sort()).toEqual([200, 401, 401])
  })

  test('does not take a token meant for another server, whatever the Host header says', async () => {
    const { api } = await testApi(settings)
    const headers = { Host: 'other.example.com', Authorization: header(token('http://other.example.com/policy')) }
    const status = await new Promise((resolve) =>
      request(`${api.url}/policy`, { method: 'PUT', headers }, (response) => resolve(response.resume().statusCode)).end(
        body,
      ),
    )
    expect(status).toBe(401)
  })
})
