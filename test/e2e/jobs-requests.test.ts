import { neventEncode, noteEncode, nprofileEncode, npubEncode } from 'nostr-tools/nip19'
import { describe, expect, test } from 'vitest'
import { now } from '../../src/runtime/clock.js'
import { decrypt, encryptedRequest, isFinal, makeRequest, statusOf, tag } from '../support/customer.js'
import { makeEvent, makeEvents, makeKey } from '../support/events.js'
import { sharedProvider } from '../support/provider.js'

const { bot, client, home, relay, sql } = await sharedProvider({
  env: { LOG_LEVEL: 'trace' },
  settings: { monitor: { enabled: true } },
})
const urlsOf = ({ relays }) => relays.map(({ url }) => url.replace(/\/$/, ''))

describe.concurrent('mistakes', () => {
  test.each([
    [5760, [], /^invalid: input: give at least one/],
    [5760, [['i', 'ftp://x.example', 'url']], /^invalid: input: not a relay URL/],
    [5760, Array.from({ length: 11 }, (_, n) => ['i', `127.0.0.1:${n + 1}`]), /^invalid: input: give at most 10/],
    [
      5760,
      [
        ['i', '127.0.0.1:1'],
        ['param', 'max_age', 'soon'],
      ],
      /^invalid: param max_age: write a whole number/,
    ],
    [5760, [['i', 'ws://192.168.0.1', 'url']], /^blocked: ws:\/\/192.168.0.1\/: the address is not public/],
    [
      5761,
      [
        ['i', '127.0.0.1:1'],
        ['param', 'since', '1h'],
        ['param', 'until', '2h'],
      ],
      /^invalid: since is later than until/,
    ],
    [
      5761,
      [
        ['i', '127.0.0.1:1'],
        ['param', 'to', 'ws://192.168.0.1'],
      ],
      /^blocked: /,
    ],
    [5762, [['i', 'nobody']], /^invalid: input: write a public key/],
    [5762, [['param', 'padding', 'x'.repeat(20_000)]], /^invalid: the request is larger than/],
    [5765, [['i', 'nothing']], /^invalid: input: give one event/],
    [
      5766,
      [
        ['i', '127.0.0.1:1'],
        ['param', 'until', '31d'],
      ],
      /^invalid: param until: a watch lasts 30 days/,
    ],
    [5769, [], /^restricted: /],
  ])('kind %i, case %#, is refused with what to change', async (kind, tags, error) => {
    expect(await client.ask(kind, tags)).toMatch(error)
  })

  test('unknown and blank params are ignored', async () => {
    const tags = [['param', 'user', 'x'], ['param', 'limit', ''], ['param', '__proto__', 'x'], ['param'], ['i', '']]
    expect(await client.ask(5762, tags)).toHaveProperty('monitors')
  })
})

describe.concurrent.each(['nip04', 'nip44'])('with %s', (cipher) => {
  async function askPrivately(kind, tags) {
    const key = makeKey()
    const request = encryptedRequest(kind, tags, key, bot.pubkey, cipher)
    await client.send(request)
    const event = await client.final(request)
    return { event, text: decrypt(cipher, key, bot.pubkey, event.content) }
  }

  test.each([5760, 5761])('kind %i is answered in the same scheme, and its input shows nowhere', async (kind) => {
    const url = `${(await relay({ events: makeEvents(3) })).url}/hush${cipher}${kind}`
    const { event, text } = await askPrivately(kind, [['i', url, 'url']])
    expect(text).toContain(url)
    expect(event.tags.map(([name]) => name)).toEqual(['request', 'e', 'p', 'encrypted'])
    const published = await sql`select json from own_events`
    expect(JSON.stringify([home[0].written, published, bot.logs])).not.toContain('hush')
  })

  test('an error shows only its code', async () => {
    const { event, text } = await askPrivately(5760, [['i', 'ws://192.168.77.1', 'url']])
    expect(text).toMatch(/^blocked: ws:\/\/192.168.77.1/)
    expect(tag(event, 'status')[2]).toMatch(/^blocked: /)
    expect(JSON.stringify([event, bot.logs])).not.toContain('192.168.77')
  })
})

describe.concurrent('inputs', () => {
  test('content that cannot be decrypted is refused in clear', async () => {
    const request = makeRequest(5762, [['encrypted']], makeKey(), { content: 'noise' })
    await client.send(request)
    expect(await client.answer(request)).toMatch(/^invalid: cannot read the content/)
  })

  test('an event gives the relays that it lists, from a home relay or its hint', async () => {
    const [first, second, holder] = await Promise.all([relay(), relay(), relay()])
    const list = (...urls) => makeEvent({ kind: 10002, tags: urls.map((url) => ['r', url]) }, makeKey())
    const [atHome, elsewhere] = [list(first.url, 'ws://10.0.0.1', second.url), list(second.url)]
    home[0].add(atHome)
    holder.add(elsewhere)
    expect(urlsOf(await client.ask(5760, [['i', atHome.id, 'event']]))).toEqual([first.url, second.url])
    expect(urlsOf(await client.ask(5760, [['i', elsewhere.id, 'event', holder.url]]))).toEqual([second.url])
    const pointer = neventEncode({ id: elsewhere.id, relays: [holder.url] })
    expect(urlsOf(await client.ask(5760, [['i', pointer, 'text']]))).toEqual([second.url])
    expect(await client.ask(5760, [['i', makeEvent().id, 'event']])).toMatch(/^not-found: /)
  })

  test('of a longer list the first ten are checked, and the rest are counted', async () => {
    const list = makeEvent(
      { kind: 10002, tags: Array.from({ length: 13 }, (_, n) => ['r', `ws://127.0.1.${n + 1}:1`]) },
      makeKey(),
    )
    home[0].add(list)
    expect(await client.ask(5760, [['i', list.id, 'event']])).toMatchObject({ relays: { length: 10 }, omitted: 3 })
  })

  test('a person stands for their newest relay list, and whatever is left out is named', async () => {
    const [key, first, second, hinted] = [makeKey(), await relay(), await relay(), await relay()]
    const listing = (urls, created_at) =>
      makeEvent({ kind: 10002, created_at, tags: urls.map((url) => ['r', url]) }, key)
    expect(await client.ask(5760, [['i', npubEncode(key.pubkey)]])).toMatch(/^not-found: no relay list/)
    home[0].add(listing([first.url, 'ws://10.0.0.1', 'my relay', second.url], 1000))
    for (const person of [npubEncode(key.pubkey), key.pubkey]) {
      const result = await client.ask(5760, [['i', person]])
      expect(urlsOf(result)).toEqual([first.url, second.url])
      expect(result.leftOut.map(({ url }) => url)).toEqual(['my relay', 'ws://10.0.0.1/'])
    }
    expect((await client.ask(5761, [['i', key.pubkey]])).leftOut).toContainEqual({
      url: `${second.url}/`,
      reason: 'the job takes one relay',
    })
    hinted.add(listing([second.url], 2000))
    const pointer = nprofileEncode({ pubkey: key.pubkey, relays: [hinted.url] })
    expect(urlsOf(await client.ask(5760, [['i', pointer]]))).toEqual([second.url])
  })

  test('find-relays chains into check-relay, also when the second request comes first', async ({ expect }) => {
    const target = await relay({ nip11: { software: 'chained' } })
    const query = [['param', 'software', 'chained']]
    await client.ask(5760, [['i', target.url]])
    await expect.poll(async () => urlsOf(await client.ask(5763, query))).toEqual([target.url])
    const find = makeRequest(5763, query)
    const check = makeRequest(5760, [['i', find.id, 'job']])
    await client.send(check)
    await client.send(find)
    expect(await client.answer(check)).toMatchObject({ relays: [{ url: `${target.url}/`, online: true }] })
    expect(await client.ask(5764, [['i', check.id, 'job']])).toMatchObject({ relay: { online: true }, uptime: 1 })
  })

  test("somebody else's encrypted job is no input", async () => {
    const secret = encryptedRequest(5760, [['i', (await relay()).url]], makeKey(), bot.pubkey)
    await client.send(secret)
    await client.final(secret)
    expect(await client.ask(5760, [['i', secret.id, 'job']])).toMatch(/^not-found: this bot was sent no such job/)
  })

  test('locate takes an event or an author, in any spelling', async () => {
    const key = makeKey()
    const events = makeEvents(3, () => ({ key }))
    const holder = await relay({ events })
    await client.ask(5761, [['i', holder.url]])
    for (const [input, count] of [
      [events[0].id, 1],
      [noteEncode(events[0].id), 1],
      [key.pubkey, 3],
      [npubEncode(key.pubkey), 3],
    ]) {
      expect(await client.ask(5765, [['i', input]])).toMatchObject({
        relays: [{ url: `${holder.url}/`, events: count }],
      })
    }
    expect(await client.ask(5765, [['i', key.pubkey, 'event']])).toEqual({
      relays: [],
      horizon: null,
      peopleHorizon: null,
    })
  })
})

describe.concurrent('a running job', () => {
  async function hanging(tags = []) {
    const peers = []
    const target = await relay({
      host: `127.0.2.${Math.ceil(Math.random() * 250)}`,
      intercept: (_, peer) => peers.push(peer) > 0,
    })
    const key = makeKey()
    const request = makeRequest(5761, [['i', target.url], ...tags], key)
    await client.send(request)
    return { key, request, peers }
  }

  test('is cancelled by its author and by nobody else', async ({ expect }) => {
    const { key, request, peers } = await hanging()
    await expect.poll(() => peers.length).toBeGreaterThan(0)
    await client.send(makeEvent({ kind: 5, tags: [['e', request.id]] }))
    await client.ask(5762, [])
    expect(client.replies(request).filter(isFinal)).toEqual([])
    await client.send(makeEvent({ kind: 5, tags: [['e', request.id]] }, key))
    expect(await client.answer(request)).toMatch(/cancelled by its author/)
    await expect.poll(() => peers.every(({ socket }) => socket.readyState === socket.CLOSED)).toBe(true)
    const last = client.replies(request).toSorted((a, b) => b.created_at - a.created_at)[0]
    expect(statusOf(last)).toBe('error')
  })

  test('ends when its request expires', async () => {
    const { request } = await hanging([['expiration', String(now() + 8)]])
    expect(await client.answer(request)).toMatch(/^unavailable: the request expired/)
  })

  test('reports its progress', async ({ expect }) => {
    const target = await relay({ host: '127.0.3.1', events: makeEvents(200), cap: 20, delay: { read: 350 } })
    const request = makeRequest(5761, [['i', target.url]])
    await client.send(request)
    await expect
      .poll(() => client.replies(request).map((event) => tag(event, 'status')?.[2]))
      .toContainEqual(expect.stringMatching(/^\d+ events so far$/))
  })
})
