import fc from 'fast-check'
import { expect, test } from 'vitest'
import { normalizeRelayUrl } from '../../src/nostr/relay-url.js'

const ORIGINS = ['typed', 'harvested'] as const

test.each([
  ['WsS://Nostr.Example.ORG', 'wss://nostr.example.org/'],
  ['\ufeff\twss://nostr.example.org.:443//\n', 'wss://nostr.example.org/'],
  ['wss://nostr.example.org:80', 'wss://nostr.example.org:80/'],
  ['ws://nostr.example.org:443/', 'ws://nostr.example.org:443/'],
  ['wss://nostr.example.org/a//B/./c/../?x=wss://y,z#f', 'wss://nostr.example.org/a/B'],
  ['wss://nostr.example.org/%69nbox/%c3%a9', 'wss://nostr.example.org/inbox/%C3%A9'],
  ['wss://müller.example.org', 'wss://xn--mller-kva.example.org/'],
  ['ws://[2001:DB8:0::1]:7777', 'ws://[2001:db8::1]:7777/'],
  ['ws://0xc0.0.2.1', 'ws://192.0.2.1/'],
  ['wss://onion.example.org/x.onion', 'wss://onion.example.org/x.onion'],
])('%j is %s', (input, url) => {
  for (const origin of ORIGINS) expect(normalizeRelayUrl(input, origin)).toEqual({ url, network: 'clearnet' })
})

test.each([
  ['ws://hidden.ONION./', 'tor'],
  ['ws://hidden.b32.i2p', 'i2p'],
  ['ws://hidden.loki:81', 'loki'],
])('%s is on %s', (input, network) => expect(normalizeRelayUrl(input, 'harvested')).toMatchObject({ network }))

test.each([
  ' ',
  'wss:///nostr.example.org',
  'wss://wss://nostr.example.org',
  'ws://http//nostr.example.org',
  'wss://nostr..example.org',
  'wss://nostr.example.org,other.example.org',
  'wss://nostr.example.org/wss://other.example.org',
  'wss://nostr.example.org/a\tb',
  'wss://nostr.example.org/%0A',
  'wss://nostr.example.org/%zz',
  'wss://nostr.example.org/<b>',
  'wss://nostr.example.org\\@other.example.org',
  'wss://me@nostr.example.org',
  'wss://nostr.example.org:0',
  'ws+unix:///tmp/relay.sock',
  'relays',
])('%j is refused', (input) => {
  for (const origin of ORIGINS) expect(normalizeRelayUrl(input, origin)).toMatchObject({ refused: 'malformed' })
})

test.each([
  ['nostr.example.org:8080/inbox', 'wss://nostr.example.org:8080/inbox', 'malformed'],
  ['http://nostr.example.org', 'ws://nostr.example.org/', 'malformed'],
  ['hidden.onion', 'ws://hidden.onion/', 'malformed'],
  ['localhost:7777', 'ws://localhost:7777/', 'malformed'],
  ['ws://attic:4848', 'ws://attic:4848/', 'non-public'],
  ['ws://attic.lan', 'ws://attic.lan/', 'non-public'],
])('%s is taken from a person, but not from an event', (input, url, refused) => {
  expect(normalizeRelayUrl(input, 'typed')).toMatchObject({ url })
  expect(normalizeRelayUrl(input, 'harvested')).toMatchObject({ refused })
})

test('512 bytes are the most, before and after escaping', () => {
  const start = 'wss://nostr.example.org/'
  expect(normalizeRelayUrl(start.padEnd(512, 'a'), 'harvested')).toHaveProperty('url')
  for (const input of [start.padEnd(513, 'a'), start + 'é'.repeat(100), ' '.repeat(1e6)]) {
    expect(normalizeRelayUrl(input, 'harvested')).toMatchObject({ refused: 'too-long' })
  }
})

test('whatever comes in, what comes out is plain ASCII and its own normal form', () => {
  const piece = fc.oneof(
    fc.constantFrom(...'/ // . .. : @ % %2e %41 %25 %2f ? # [ ] ::1 a.b 80 é xn-- ^ ~ -'.split(' ')),
    fc.string({ unit: 'binary', maxLength: 2 }),
  )
  const start = fc.constantFrom('', 'wss://', 'ws://a.example', 'wss://a.example/')
  fc.assert(
    fc.property(start, fc.array(piece, { maxLength: 6 }), (head, pieces) => {
      const result = normalizeRelayUrl(head + pieces.join(''), 'typed')
      if ('refused' in result) return
      expect(result.url).toMatch(/^wss?:\/\/[!-~]+$/)
      expect(normalizeRelayUrl(result.url, 'typed')).toEqual(result)
    }),
    { seed: 1, numRuns: 5000 },
  )
})
