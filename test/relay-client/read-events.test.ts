import fc from 'fast-check'
import { expect, test } from 'vitest'
import { buildConfig } from '../../src/config/load.js'
import { CatchUp } from '../../src/net/catch-up.js'
import { Dialer } from '../../src/net/dialer.js'
import { Pages } from '../../src/net/pages.js'
import { RelayConnection } from '../../src/net/relay-connection.js'
import { localSigner } from '../../src/nostr/local-signer.js'
import { LOOPBACK_ONLY } from '../support/config.js'
import { makeKey } from '../support/events.js'
import { relayUrl } from '../support/monitors.js'
import { startRelay } from '../support/relay.js'

const dialer = new Dialer(buildConfig([LOOPBACK_ONLY]).network)
const hex = (n: number, length = 64) => n.toString(16).padStart(length, '0')

/** Paging looks at no signature, so these have none that verifies. */
const reports = (count: number, place: (index: number) => [second: number, author: number]) =>
  Array.from({ length: count }, (_, index) => {
    const [second, author] = place(index)
    const tags = [['d', relayUrl(index)]]
    return {
      id: hex(index + 1),
      pubkey: hex(author),
      created_at: 1000 + second,
      kind: 30166,
      tags,
      content: '',
      sig: hex(1, 128),
    }
  })

async function read(options, known = { authors: [], urls: [] }) {
  const relay = await startRelay(options)
  const connection = (await RelayConnection.open(dialer, relay.url, {
    trusted: true,
    timeoutMs: 60_000,
  })) as RelayConnection
  const ids = new Set()
  connection.onMessage = (message) => message.type === 'EVENT' && ids.add(message.event.id)
  try {
    const pages = new Pages(connection, localSigner(makeKey().secret), new AbortController().signal)
    const unread = { filter: { kinds: [30166] }, since: 1, until: 5000, crowded: [] }
    const gaps = await new CatchUp(pages, async () => known).read(unread)
    return { found: ids.size, gaps }
  } finally {
    connection.close()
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
  expect((await read({ events: oneAuthor, cap: 50 }, { authors: [], urls })).found).toBe(300)
})

test('a second that cannot be split is named, and costs no other', async () => {
  const events = reports(320, (index) => [index < 300 ? 50 : index - 300, 1])
  expect(await read({ events, cap: 50 })).toEqual({ found: 70, gaps: [1050] })
})

test('a relay that refuses is an error, not an empty relay', async () => {
  await expect(read({ refuseReads: 'restricted: members only' })).rejects.toThrow('members only')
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
