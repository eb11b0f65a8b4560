import fc from 'fast-check'
import { neventEncode, noteEncode, nprofileEncode, npubEncode, nsecEncode } from 'nostr-tools/nip19'
import { expect, test } from 'vitest'
import { now } from '../../src/runtime/clock.js'
import { relayQuerySchema } from '../../src/shapes/relay-state.js'
import {
  describeIssues,
  typedEventId,
  typedFutureTime,
  typedPubkey,
  typedRelayUrl,
  typedTime,
} from '../../src/shapes/typed-input.js'

const hex = 'ab'.repeat(32)

test('keys and event ids are read in every usual spelling', () => {
  for (const text of [hex, ` ${hex.toUpperCase()}\n`, npubEncode(hex), `nostr:${nprofileEncode({ pubkey: hex })}`]) {
    expect(typedPubkey.parse(text)).toBe(hex)
  }
  for (const text of [hex, noteEncode(hex), neventEncode({ id: hex })]) expect(typedEventId.parse(text)).toBe(hex)
  expect(typedPubkey.safeParse(noteEncode(hex)).success).toBe(false)
})

test('an nsec typed in place of a key is not repeated', () => {
  const { error } = typedPubkey.safeParse(nsecEncode(new Uint8Array(32).fill(1)))
  expect(describeIssues(error)).toBe('write a public key as an npub or 64 hex digits')
})

test.each([
  ['1700000000', 1_700_000_000],
  [1_700_000_000, 1_700_000_000],
  ['1700000000123', 1_700_000_000],
  ['0', 0],
  ['2024-01-31', 1_706_659_200],
  ['2024-01-31T12:00', 1_706_702_400],
  ['2024-01-31 14:00:00+02:00', 1_706_702_400],
  ['2024-02-30', undefined],
  ['2024-13-01', undefined],
  ['-5', undefined],
  ['yesterday', undefined],
])('the time %s is %s', (text, seconds) => {
  expect(typedTime.safeParse(text).data).toBe(seconds)
})

test('a span counts back, or forward for a deadline', () => {
  const before = now()
  const starts = [
    typedTime.parse('24h') + 86_400,
    typedTime.parse('1.5d ago') + 129_600,
    typedFutureTime.parse('7d') - 604_800,
  ]
  for (const start of starts) expect(start >= before && start <= now()).toBe(true)
})

test('a query is read from text, with lists in either form', () => {
  const text = { nips: ['1, NIP-42', '50'], country: 'de,NL', online: 'Yes', max_rtt: '250', near: '52.5,13.4', x: '1' }
  expect(relayQuerySchema.parse(text)).toEqual({
    nips: [1, 42, 50],
    country: ['DE', 'NL'],
    online: true,
    max_rtt: 250,
    near: { latitude: 52.5, longitude: 13.4 },
    sort: 'support',
    limit: 50,
    offset: 0,
  })
  expect(typedRelayUrl.parse('Relay.Example.com')).toBe('wss://relay.example.com/')
})

test('a refusal names the field and the mend', () => {
  const { error } = relayQuerySchema.safeParse({ limit: '0', network: 'ipx' })
  expect(describeIssues(error)).toBe(
    'network: write one of clearnet, tor, i2p, loki; limit: write a whole number from 1 to 1000',
  )
})

test('no text makes a schema throw, or puts a control character into a message', () => {
  const text = fc.oneof(fc.string({ unit: 'binary' }), fc.stringMatching(/^\d{4}-\d\d-\d\d(T\d\d:\d\d)?$/))
  const query = fc.dictionary(fc.constantFrom(...Object.keys(relayQuerySchema.shape)), fc.oneof(text, fc.array(text)))
  fc.assert(
    fc.property(text, query, (value, params) => {
      const results = [typedTime, typedPubkey, typedEventId, typedRelayUrl].map((schema) => schema.safeParse(value))
      for (const { error } of [...results, relayQuerySchema.safeParse(params)]) {
        if (error) expect(describeIssues(error)).not.toMatch(/\p{Cc}/u)
      }
    }),
    { seed: 5, numRuns: 300 },
  )
})
