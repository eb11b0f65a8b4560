import { randomBytes } from 'node:crypto'
import { gunzipSync } from 'node:zlib'
import { expect, test } from 'vitest'
import { jsonLines } from '../../src/cli/output.js'
import { ask } from '../../src/client/index.js'
import { installation } from '../support/bot.js'
import { decrypt, encryptedRequest, makeRequest, tag } from '../support/customer.js'
import { idsOf, makeEvent, makeEvents, makeKey } from '../support/events.js'
import { sharedProvider } from '../support/provider.js'

const NDJSON = 'application/x-ndjson'
const { bot, client, home, relay, site } = await sharedProvider({
  homes: [{ maxEventBytes: 65_536 }],
  settings: { dvm: { max_sync_events: 700 } },
})
const noise = (bytes) => randomBytes(bytes / 2).toString('hex')
const notes = makeEvents(400, () => ({ content: `"\\é\n${noise(600)}` }))
const recipient = makeKey()
const messages = [4, 1059].map((kind) => makeEvent({ kind, tags: [['p', recipient.pubkey]] }))
const source = await relay({ events: [...notes, ...messages], negentropy: 'real' })

test('the events come as numbered chunks that can each be read alone, without the private ones', async () => {
  const request = makeRequest(5761, [
    ['i', source.url],
    ['output', NDJSON],
    ['param', 'compress', 'gzip'],
  ])
  await client.send(request)
  const { delivery, found } = await client.answer(request)
  expect([found, delivery]).toMatchObject([402, { events: 400, withheld: 2 }])
  const chunks = () => client.replies(request).filter((event) => tag(event, 'chunk'))
  await expect.poll(() => chunks().length).toBe(delivery.chunks)
  expect(
    chunks()
      .map((event) => tag(event, 'chunk'))
      .sort(),
  ).toEqual(chunks().map((_, n) => ['chunk', `${n + 1}`, `${delivery.chunks}`]))
  const lines = chunks().flatMap(({ content }) =>
    gunzipSync(Buffer.from(content, 'base64')).toString().trim().split('\n'),
  )
  expect(idsOf(lines.map((line) => JSON.parse(line)))).toEqual(idsOf(notes))
})

const asking = { relays: [home[0].url], provider: bot.pubkey, secretKey: recipient.secret, output: NDJSON }

test.each(['nip04', 'nip44'])(
  'the client puts them together (%s), with the messages of its own key',
  async (encrypt) => {
    const { result, events } = await ask('sync-range', { ...asking, encrypt, inputs: [source.url] })
    expect(result.delivery).toMatchObject({ withheld: 0, digest: result.digest })
    expect(idsOf(events)).toEqual(idsOf([...notes, ...messages]))
  },
)

test("not even the customer's own messages are sent in clear", async () => {
  const { events } = await ask('sync-range', { ...asking, inputs: [source.url] })
  expect(idsOf(events)).toEqual(idsOf(notes))
})

test('the client says so when a chunk never comes', async () => {
  home[0].set({ write: (event) => (tag(event, 'chunk')?.[1] === '2' ? 'blocked: no' : undefined) })
  const asked = ask('sync-range', { ...asking, inputs: [source.url], patienceMs: 4000 })
  await expect(asked.finally(() => home[0].set({ write: undefined }))).rejects.toThrow(/not all of the \d+ chunks/)
})

test('the command prints them', async () => {
  const { stdout, stderr } = await site.run([
    'ask',
    'sync-range',
    source.url,
    '--output',
    'ndjson',
    '--param',
    'kinds=1',
  ])
  expect(
    stdout
      .trim()
      .split('\n')
      .map((line) => JSON.parse(line)),
  ).toEqual(notes)
  expect(JSON.parse(stderr)).toMatchObject({ found: 400, complete: true })
})

test("too many for chunks: the result names the bot's relay and a filter", async () => {
  const events = makeEvents(120, () => ({ kind: 7, content: noise(50_000) }))
  const large = await relay({ events })
  const result = await client.ask(5761, [
    ['i', large.url],
    ['output', NDJSON],
    ['param', 'kinds', '7'],
  ])
  expect(result.delivery).toEqual({
    chunks: 0,
    relay: bot.relayUrl,
    filter: { since: result.since, until: result.until, kinds: [7] },
  })

  // The archive has more of that kind and time, from another relay.
  await client.ask(5761, [['i', (await relay({ events: makeEvents(3, () => ({ kind: 7 })) })).url]])
  const words = ['--output', 'ndjson', '--param', 'kinds=7', '--param', 'since=10m']
  const { code, stdout, stderr } = await site.run(['ask', 'sync-range', large.url, ...words])
  expect([code, JSON.parse(stderr).written, stdout]).toEqual([0, 120, jsonLines(events)])
})

test("an event that fits in no chunk is read from the bot's relay, or else the command fails", async () => {
  const huge = makeEvent({ created_at: 1_700_000_000, content: noise(200_000) })
  const range = ['--param', 'since=1700000000', '--param', 'until=1700000001']
  const words = ['ask', 'sync-range', (await relay({ events: [huge] })).url, '--output', 'ndjson', ...range]
  const stranger = installation({ network: { allow_private: [] } })
  const [near, far] = await Promise.all([site.run(words), stranger.run([...words, '--relay', home[0].url])])
  await stranger.remove()
  expect(near).toMatchObject({ code: 0, stdout: jsonLines([huge]) })
  expect(far).toMatchObject({ code: 1, stdout: '', stderr: expect.stringMatching(/too many for an answer.*failed/) })
})

test("`to` republishes the customer's own events, and reports what was accepted", async () => {
  const key = makeKey()
  const own = makeEvents(5, (n) => ({ key, content: `mine ${n}` }))
  const from = await relay({ events: [...own, ...makeEvents(5)] })
  const to = await relay({ write: ({ content }) => (content === 'mine 0' ? 'blocked: not that one' : undefined) })
  const { republished } = await client.ask(
    5761,
    [
      ['i', from.url],
      ['param', 'to', to.url],
    ],
    key,
  )
  expect(republished).toEqual({ url: `${to.url}/`, accepted: 4, refused: 1, reasons: { 'blocked: not that one': 1 } })
  expect(idsOf(to.find())).toEqual(idsOf(own.slice(1)))
})

test('a sync that reaches its cap ends with a gap', async () => {
  const many = makeEvents(2500)
  const result = await client.ask(5761, [['i', (await relay({ events: many })).url]])
  expect(result).toMatchObject({ complete: false, gaps: [{ since: result.since }] })
  expect(result.found).toBeLessThan(many.length)
})

test('large NIP-11 documents give way, and the result says so', async () => {
  const targets = await Promise.all(Array.from({ length: 8 }, () => relay({ nip11: { description: noise(9000) } })))
  const key = makeKey()
  const request = encryptedRequest(
    5760,
    targets.map(({ url }) => ['i', url]),
    key,
    bot.pubkey,
  )
  await client.send(request)
  const { relays } = JSON.parse(decrypt('nip44', key, bot.pubkey, (await client.final(request)).content))
  expect(relays.map(({ online }) => online)).toEqual(targets.map(() => true))
  expect(new Set(relays.map(({ nip11, errors }) => (nip11 ? 'kept' : errors.nip11.slice(0, 25))))).toEqual(
    new Set(['kept', 'the document was left out']),
  )
})
