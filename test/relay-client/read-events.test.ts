import fc from 'fast-check'
import { expect, test } from 'vitest'
import { RelayClient } from '../../src/relay-client/client.js'
import { makeEvent, makeKey } from '../support/events.js'
import { relayUrl } from '../support/monitors.js'
import { testDialer } from '../support/network.js'
import { startRelay } from '../support/relay.js'

const signed = new Map()
const reports = (count: number, place: (index: number) => [second: number, author: number]) =>
  Array.from({ length: count }, (_, index) => {
    const [second, author] = place(index)
    const name = [index, second, author].join()
    const fields = { created_at: 1000 + second, kind: 30166, tags: [['d', relayUrl(index)]] }
    if (!signed.has(name)) signed.set(name, makeEvent(fields, makeKey(`monitor ${author}`)))
    return signed.get(name)
  })

async function read(options, known = {}) {
  const relay = await startRelay(options)
  const stop = new AbortController()
  const ids = new Set()
  const follower = new RelayClient(testDialer())
    .to({ url: relay.url, trusted: true }, { signal: stop.signal })
    .follower({
      filters: [{ kinds: [30166] }],
      unverified: true,
      take: (events) => events.map(({ id }) => ids.add(id)),
      catchUp: { reach: () => Infinity, lateness: 0, known: async () => known },
    })
  try {
    const gaps = await follower.readStored()
    return { found: ids.size, gaps: gaps.map(({ since, until, reason }) => (since === until ? since : reason)) }
  } finally {
    stop.abort()
    await relay.stop()
  }
}

test.each([
  ['a silent cap', {}],
  ['a smaller page above the cap', { aboveCap: 'smaller' }],
  ['only a NOTICE above the cap', { aboveCap: 'notice', cap: 100 }],
  ['exclusive bounds', { exclusive: 'both' }],
  ['an empty CLOSED for EOSE', { closedForEose: true }],
  ['NIP-67 hints', { hints: true }],
  ['AUTH', { auth: 'read', reasonPrefix: 'ERROR: ' }],
  ['a rate limit', { rateLimit: { count: 5, perMs: 300 } }],
  [
    'a page that breaks off',
    { fault: (n) => (n === 3 ? { after: 5, how: 'closed', reason: 'error: busy' } : undefined) },
  ],
])('reads everything in spite of %s', async (_, options) => {
  const events = reports(250, (index) => [Math.floor(index / 7), index % 3])
  expect(await read({ events, cap: 40, ...options })).toEqual({ found: 250, gaps: [] })
})

test('a crowded second is listed by NIP-77, or split by author and by known relays', async () => {
  const oneAuthor = reports(300, () => [0, 1])
  expect(await read({ events: oneAuthor, cap: 50, negentropy: 'real' })).toEqual({ found: 300, gaps: [] })
  const tenAuthors = reports(300, (index) => [0, index % 10])
  expect(await read({ events: tenAuthors, cap: 50 })).toEqual({ found: 300, gaps: [] })
  const urls = oneAuthor.map((_, index) => relayUrl(index))
  expect((await read({ events: oneAuthor, cap: 50 }, { '#d': urls })).found).toBe(300)
})

test('a second that cannot be split is named, and costs no other', async () => {
  const events = reports(320, (index) => [index < 300 ? 50 : index - 300, 1])
  expect(await read({ events, cap: 50 })).toEqual({ found: 70, gaps: [1050] })
})

test('a relay that refuses is a gap, not an empty relay', async () => {
  expect((await read({ refuseReads: 'restricted: members only' })).gaps).toEqual([
    expect.stringContaining('members only'),
  ])
})

test('with NIP-77 for the crowded seconds, any relay is read whole', async () => {
  const relay = fc.record({
    cap: fc.integer({ min: 5, max: 30 }),
    exclusive: fc.constantFrom(undefined, 'since', 'until', 'both'),
    hints: fc.boolean(),
  })
  const seconds = fc.array(fc.nat(6), { maxLength: 90, size: 'max' })
  await fc.assert(
    fc.asyncProperty(relay, seconds, async (options, times) => {
      const events = reports(times.length, (index) => [times[index], index % 2])
      expect(await read({ events, negentropy: 'real', ...options })).toEqual({ found: times.length, gaps: [] })
    }),
    { seed: 77, numRuns: 40 },
  )
})
