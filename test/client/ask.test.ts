import { gzipSync } from 'node:zlib'
import { build } from 'esbuild'
import { npubEncode } from 'nostr-tools/nip19'
import { describe, expect, onTestFinished, test } from 'vitest'
import { jobs } from '../../handlers/index.js'
import * as released from '../../src/client/index.js'
import { JOB_TABLE } from '../../src/client/job-table.js'
import { ask, Problem } from '../../src/client/node.js'
import { digestOf } from '../../src/shapes/event-chunks.js'
import { browserTest, openPage } from '../support/browser.js'
import { decrypt, encrypt, tag } from '../support/customer.js'
import { forge, idsOf, makeEvent, makeEvents, makeKey } from '../support/events.js'
import { startRelay } from '../support/relay.js'

const [bot, user] = ['bot', 'user'].map(makeKey)
const FOUND = { relays: [] }

const reply = (request, kind, content, tags = []) =>
  makeEvent({ kind, content, tags: [['e', request.id], ...tags] }, bot)
const result = (request, value = FOUND) => reply(request, request.kind + 1000, JSON.stringify(value))

/** A relay on which each request gets the events that `answer` makes of it. */
async function provider(answer = (request) => [result(request)], options = {}) {
  const write = (event) => {
    if (event.kind > 5000) setImmediate(() => answer(event).map((made) => relay.add(made)))
  }
  const relay = await startRelay({ write, ...options })
  onTestFinished(() => relay.stop())
  return relay
}

const signEvent = async (template) => makeEvent(template, user)
const nip44 = {
  encrypt: async (peer, text) => encrypt('nip44', user, peer, text),
  decrypt: async (peer, text) => decrypt('nip44', user, peer, text),
}
const secretly = (request) => {
  const content = encrypt('nip44', bot, request.pubkey, JSON.stringify(FOUND))
  return [reply(request, request.kind + 1000, content, [['encrypted']])]
}

test.each(jobs)("the client's table agrees with $name", ({ name, kind, result }) => {
  expect(JOB_TABLE[name].kind).toBe(kind)
  for (const field of JOB_TABLE[name].fields) expect(result.shape[field].safeParse(undefined).success).toBe(false)
})

describe.each([
  ['relaysonde/client', ask],
  ['relaysonde', released.ask],
])('%s', (_, ask) => {
  test('reads a bare host and an npub, and logs in where it must', async () => {
    const relay = await provider(undefined, { auth: 'all', lateChallenge: true })
    const options = { relays: [relay.url.replace('ws://', '')], provider: npubEncode(bot.pubkey) }
    const answer = await ask('locate', { ...options, params: { limit: undefined } })
    expect(answer.result).toEqual(FOUND)
    expect(answer.request.tags).toEqual([['p', bot.pubkey], tag(answer.request, 'nonce')])
  })

  test.each([
    ['NIP-07', { signEvent, nip44 }],
    ['NIP-46', { signEvent, nip44Encrypt: nip44.encrypt, nip44Decrypt: nip44.decrypt }],
  ])('signs and encrypts with a %s signer', async (_, signer) => {
    const relays = [(await provider(secretly)).url]
    const answer = await ask('locate', { relays, provider: bot.pubkey, signer, encrypt: 'nip44', inputs: ['x'] })
    expect([answer.result, answer.request.pubkey]).toEqual([FOUND, user.pubkey])
    expect(decrypt('nip44', bot, user.pubkey, answer.request.content)).toBe('[["i","x","text"]]')
  })

  test('outlives a relay that drops the connection after taking the request', async () => {
    const peers = []
    const dropOnce = (request) => {
      peers[0].socket.close()
      return peers.length > 1 ? [result(request)] : []
    }
    const relay = await provider(dropOnce, { onConnect: (peer) => peers.push(peer) })
    expect((await ask('locate', { relays: [relay.url] })).result).toEqual(FOUND)
  })

  const refusal = (request) => [reply(request, 7000, '', [['status', 'error', 'not-found: no such event']])]
  test.each([
    ['no relay', { relays: [] }, 'invalid', /name a relay/],
    ['a bad relay', { relays: ['no relay'] }, 'invalid', /not a relay URL/],
    ['a bad provider', { provider: 'npub1x' }, 'invalid', /write a public key/],
    ['bad inputs', { inputs: 'x' }, 'invalid', /options cannot be read/],
    ['a bad key', { secretKey: new Uint8Array(3) }, 'restricted', /did not sign/],
    ['a signer that refuses', { signer: { signEvent: () => Promise.reject('no') } }, 'restricted', /did not sign: no/],
    ['a signer with no NIP-04', { signer: { signEvent }, encrypt: 'nip04' }, 'restricted', /has no nip04/],
    ['a relay that refuses', { relay: { write: () => 'blocked: no' } }, 'unavailable', /blocked: no/],
    ['a login that fails', { relay: { auth: 'all', members: [] } }, 'unavailable', /wants a login, which failed/],
    ['a forged result', { answer: (r) => [forge(result(r))], patienceMs: 200 }, 'unavailable', /no provider answered/],
    ['a result that is no JSON', { answer: (r) => [reply(r, 6765, '{')] }, 'unavailable', /cannot be read/],
    ['a result of another shape', { answer: (r) => [result(r, null)] }, 'unavailable', /not a locate result/],
    ['an error', { answer: refusal }, 'not-found', /^no such event$/],
  ])('rejects with a Problem for %s', async (_, { answer, relay, ...options }, code, message) => {
    const relays = [(await provider(answer, relay)).url]
    const problem = await ask('locate', { relays, provider: bot.pubkey, ...options }).catch((error) => error)
    expect(problem).toBeInstanceOf(Problem)
    expect(problem).toMatchObject({ code, message: expect.stringMatching(message) })
  })

  test('names a relay that is down, without its token', async () => {
    const relay = await provider()
    await relay.stop()
    const { message } = await ask('locate', { relays: [`${relay.url}/?token=hush`] }).catch((error) => error)
    expect(message).toMatch(/^ws:\/\/127.0.0.1:\d+\/: .*refused/i)
  })
})

test.each([
  ['relaysonde/client', ask, { name: 'Problem', code: 'unavailable' }],
  ['relaysonde', released.ask, { name: 'AbortError' }],
])('an abort cancels the job, in %s', async (_, ask, error) => {
  const stop = new AbortController()
  const relay = await provider((request) => [reply(request, 7000, '', [['status', 'processing']])])
  const asked = ask('locate', { relays: [relay.url], signal: stop.signal, onFeedback: () => stop.abort() })
  await expect(asked).rejects.toMatchObject(error)
  expect(relay.written.map(({ kind }) => kind)).toEqual([5765, 5])
})

async function bundle() {
  const options = { bundle: true, minify: true, format: 'esm', metafile: true, write: false }
  const { outputFiles, metafile } = await build({ entryPoints: ['src/client/browser.ts'], ...options })
  return { text: outputFiles[0].text, sources: Object.keys(metafile.inputs) }
}

test('it bundles for a browser, small and with no server code', async () => {
  const { text, sources } = await bundle()
  expect(text.length).toBeLessThan(150_000)
  expect(
    sources.filter((path) => !/^src\/(client|nostr|runtime|shapes)\/|nostr-tools|@noble|@scure/.test(path)),
  ).toEqual([])
})

browserTest('in a browser it signs through NIP-07, logs in, and unpacks and verifies the events', async () => {
  const notes = makeEvents(3)
  const packed = gzipSync(notes.map((note) => JSON.stringify(note)).join('\n')).toString('base64')
  const delivery = { chunks: 1, digest: digestOf(idsOf(notes)) }
  const chunkTags = [
    ['chunk', '1', '1'],
    ['compress', 'gzip'],
  ]
  const answer = (request) => [
    forge(result(request, { found: 0, complete: true, gaps: [] })),
    result(request, { found: 3, complete: true, gaps: [], delivery }),
    reply(request, 7000, packed, chunkTags),
  ]
  const { text } = await bundle()
  const onRequest = ({ url }, response) => {
    if (url === '/client.js') response.setHeader('Content-Type', 'text/javascript').end(text)
    return response.writableEnded
  }
  const relay = await provider(answer, { auth: 'all', onRequest })
  const page = await openPage(relay.url.replace('ws', 'http'))
  await page.exposeFunction('signEvent', signEvent)
  const outcomes = await page.evaluate(`import('/client.js').then(({ ask, Problem }) => {
    const options = { relays: [location.host], provider: '${npubEncode(bot.pubkey)}', signer: { signEvent } }
    const refused = (error) => error instanceof Problem && error.code
    return Promise.all([ask('sync-range', options), ask('locate', options).catch(refused)])
  })`)
  expect(outcomes).toMatchObject([{ request: { pubkey: user.pubkey }, events: notes }, 'unavailable'])
})
