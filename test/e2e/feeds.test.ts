// The frames are those that each app sends.
import { createHash } from 'node:crypto'
import { npubEncode } from 'nostr-tools/nip19'
import { expect, onTestFinished, test } from 'vitest'
import { DAY, now } from '../../src/runtime/clock.js'
import { follows, keys, list, note, respond, seen } from '../feeds/world.js'
import { decrypt, encryptedRequest, isFinal, makeRequest, openSocket, tag } from '../support/customer.js'
import { idsOf, isGenuine, makeEvent, makeKey } from '../support/events.js'
import { sharedProvider } from '../support/provider.js'
import { setRanks } from '../support/ranks.js'

// Never dialled.
const [OWN, MINE, FAR] = ['sonde', 'mine', 'far'].map((name) => `wss://${name}.example.com/`)
const provider = await sharedProvider({
  settings: { http: { public_url: 'https://sonde.example.com' }, search: { enabled: true }, rank: { enabled: true } },
})
const { bot, relay, sql } = provider
const [home] = provider.home

const [reader, ann, fan] = keys(3)
const notes = Array.from({ length: 7 }, (_, index) => note(ann, 100 + index, { content: `rye bread number ${index}` }))
const profile = makeEvent({ kind: 0, content: JSON.stringify({ name: 'Annabel' }) }, ann)
await seen(sql, [...notes, profile, respond(fan, notes[3])], FAR)
await seen(
  sql,
  [follows(reader, [ann]), list(reader, 10002, [['r', 'ws://127.0.0.1:1']]), list(reader, 10000, [])],
  MINE,
)
await setRanks(sql, { [ann.pubkey]: 60, [fan.pubkey]: 40 })

const offered = async () => (await fetch(`${bot.url}/feeds`)).json()
const keyOf = Object.fromEntries((await offered()).feeds.map(({ name, pubkey }) => [name, pubkey]))
const listed = (result) => JSON.parse(result.content).map(([, value]) => value)
const inOrder = (events) => events.map(({ id }) => id)

/** The frames that the bot's own relay answers with, up to the last. */
async function askOwn(...message) {
  const frames = []
  const socket = await openSocket(bot.relayUrl, (frame) => frame[0] !== 'AUTH' && frames.push(frame))
  onTestFinished(socket.close)
  socket.send(...message)
  await expect.poll(() => frames.some(([verb]) => verb !== 'EVENT')).toBe(true)
  return frames
}
const readOwn = async (filter) => (await askOwn('REQ', 'x', filter)).slice(0, -1).map(([, , event]) => event)

async function answerTo(request, on = home) {
  home.add(request)
  const find = () => on.find({ '#e': [request.id], '#p': [request.pubkey] }).find(isFinal)
  await expect.poll(find).toBeDefined()
  return find()
}

test('each feed has its own key, profile, relay list, announcement and heartbeat', async () => {
  await expect.poll(() => home.find({ kinds: [31990], '#k': ['5300'] })).toHaveLength(3)
  expect((await offered()).feeds).toMatchObject(
    ['missed', 'popular', 'network'].map((name) => ({ name, announced: true })),
  )
  expect(new Set([bot.pubkey, ...Object.values(keyOf)]).size).toBe(4)
  for (const pubkey of Object.values(keyOf)) {
    const own = (kind) => home.find({ kinds: [kind], authors: [pubkey] })[0]
    await expect.poll(() => own(11998)).toBeDefined()
    expect([tag(own(11998), 'd'), tag(own(31990), 'web')]).toEqual([tag(own(31990), 'd'), undefined])
    expect(JSON.parse(own(31990).content)).toMatchObject({
      name: JSON.parse(own(0).content).name,
      about: expect.any(String),
    })
    expect(own(10002).tags.slice(0, 2)).toEqual([
      ['r', OWN],
      ['r', `${home.url}/`, 'read'],
    ])
  }
})

test("noStrudel's request, to the feed's write relay, gets notes that are there", async () => {
  const tags = [
    ['p', keyOf.missed],
    ['relays', OWN, home.url],
    ['expiration', String(now() + DAY)],
  ]
  const request = makeRequest(5300, tags, reader)
  expect(await askOwn('EVENT', request)).toEqual([['OK', request.id, true, '']])
  const both = [reader.pubkey, keyOf.missed]
  const results = () => readOwn({ kinds: [6300], authors: both, '#p': both })
  await expect.poll(results).toHaveLength(1)
  const [result] = await results()
  expect([isGenuine(result), result.pubkey, tag(result, 'e')[1]]).toEqual([true, keyOf.missed, request.id])
  expect(JSON.parse(result.content)).toEqual(notes.map(({ id }) => ['e', id, OWN]))
  expect(idsOf(await readOwn({ ids: listed(result) }))).toEqual(idsOf(notes))
})

test.each(['in clear', 'encrypted'])('pages %s have each note once, and end with an empty list', async (how) => {
  const pages = []
  for (let last = null; pages.at(-1)?.length !== 0; ) {
    const tags = [['param', 'max_results', '3'], ...(last ? [['i', last.id, 'event']] : [])]
    last =
      how === 'encrypted'
        ? encryptedRequest(5300, tags, reader, keyOf.missed)
        : makeRequest(5300, [['p', keyOf.missed], ...tags], reader)
    const { content } = await answerTo(last)
    pages.push(listed({ content: how === 'encrypted' ? decrypt('nip44', reader, keyOf.missed, content) : content }))
  }
  expect(pages).toEqual([notes.slice(0, 3), notes.slice(3, 6), notes.slice(6), []].map(inOrder))
})

test("Amethyst's request is answered on its relays, for the user that it names", async () => {
  const inbox = await relay()
  const params = [
    ['param', 'max_results', '200'],
    ['param', 'user', reader.pubkey],
  ]
  const ask = (feed) => answerTo(makeRequest(5300, [['p', keyOf[feed]], ['relays', inbox.url], ...params]), inbox)
  expect(listed(await ask('missed'))).toEqual(inOrder(notes))
  expect(listed(await ask('popular'))).toEqual([notes[3].id])
  expect((await ask('network')).content).toBe('[]')
})

test('lists that the archive lacks are fetched, from a write relay if need be', async () => {
  const newcomer = makeKey()
  const written = await relay({ events: [follows(newcomer, [ann]), list(newcomer, 10000, [['word', 'Number 0']])] })
  home.add(list(newcomer, 10002, [['r', written.url]]))
  expect(listed(await answerTo(makeRequest(5300, [['p', keyOf.missed]], newcomer)))).toEqual(inOrder(notes.slice(1)))
  expect((await answerTo(makeRequest(5300, [['p', keyOf.missed]]))).content).toBe('[]')
})

test("a bad request is told why, and another provider's is left alone", async () => {
  const theirs = [[['p', makeKey().pubkey]], [['p', bot.pubkey]], []].map((tags) => makeRequest(5300, tags))
  home.add(theirs)
  const error = async (...tags) => tag(await answerTo(makeRequest(5300, [['p', keyOf.popular], ...tags])), 'status')[2]
  expect(await error(['i', notes[0].id, 'event'])).toMatch(/^not-found: .*ask for a new feed/)
  expect(await error(['param', 'user', 'somebody'])).toMatch(/^invalid: param user: write a person/)
  expect(home.find({ '#e': inOrder(theirs) })).toEqual([])
  expect((await askOwn('EVENT', theirs[1]))[0][3]).toMatch(/^blocked: .*names no feed/)
})

test("Coracle's searches get lists of tags", async () => {
  const found = async (kind, text, ...params) =>
    JSON.parse(
      (await answerTo(makeRequest(kind, [['i', text, 'text'], ...params.map((pair) => ['param', ...pair])]))).content,
    )
  await expect.poll(() => found(5303, 'annab'), { interval: 500 }).toEqual([['p', ann.pubkey, OWN]])
  const by = (key) => ['users', JSON.stringify([['p', key.pubkey]])]
  const [{ id, created_at }] = notes.slice(2)
  expect(
    await found(5302, 'rye bread', by(ann), ['since', `${created_at}`], ['until', `${created_at}`]),
  ).toContainEqual(['e', id, OWN])
  expect(await found(5302, 'rye', ['max_results', '2'], ['users', npubEncode(ann.pubkey)])).toHaveLength(2)
  expect(await found(5302, 'rye', by(fan))).toEqual([])
})

test('the own relay serves ranks by the rank key', async () => {
  const assertions = async () =>
    readOwn({ kinds: [30382], authors: [(await offered()).rankKey ?? bot.pubkey], '#d': [ann.pubkey] })
  await sql`notify relaysonde_ranked`
  await expect.poll(async () => (await assertions()).map((event) => tag(event, 'rank')[1])).toEqual(['60'])
})

test('a count by one tag has the HyperLogLog that a client works out from the events', async () => {
  const target = note(ann, 50, { tags: [['t', 'hll']] })
  const address = `30023:${ann.pubkey}:a:b`
  const tags = [
    ['e', target.id],
    ['a', address],
    ['t', 'Brot'],
  ]
  const likes = keys(300).map((key) => makeEvent({ kind: 7, tags }, key))
  await seen(sql, [...likes, makeEvent({ kind: 7, tags: [...tags, ['-']] })])
  const expected = (hex) => {
    const offset = Number.parseInt(hex[32], 16) + 8
    const registers = Buffer.alloc(256)
    for (const key of likes.map(({ pubkey }) => Buffer.from(pubkey, 'hex'))) {
      const bits = [...key.subarray(offset + 1)].map((byte) => byte.toString(2).padStart(8, '0')).join('')
      registers[key[offset]] = Math.max(registers[key[offset]], bits.indexOf('1') + 1)
    }
    return { count: 300, hll: registers.toString('hex') }
  }
  const count = async (filter) => (await askOwn('COUNT', 'x', { kinds: [7], ...filter }))[0][2]
  expect(await count({ '#e': [target.id] })).toEqual(expected(target.id))
  expect(await count({ '#a': [address] })).toEqual(expected(ann.pubkey))
  expect(await count({ '#t': ['Brot'] })).toEqual(expected(createHash('sha256').update('Brot').digest('hex')))
  expect(await count({ '#e': [target.id, fan.pubkey] })).toEqual({ count: 300 })
  expect(await count({ '#e': [fan.pubkey] })).toEqual({ count: 0, hll: '0'.repeat(512) })
})
