import fc from 'fast-check'
import { expect, test } from 'vitest'
import { readAnnouncement, readReport } from '../../src/nostr/monitor-dialects.js'

const claims = (tags, content = '') => readReport({ tags: [['d', 'wss://a.example.com'], ...tags], content }).claims

test('an announcement reads the same in either dialect', () => {
  const one = [
    ['timeout', 'open', '5000'],
    ['timeout', 'nip11', '3000'],
    ['c', 'open'],
    ['c', 'nip11'],
  ]
  const other = [
    ['timeout', '5000', 'ws'],
    ['timeout', '3000', 'info'],
    ['c', 'WS'],
    ['c', 'info'],
  ]
  const shared = [
    ['frequency', '3600'],
    ['n', 'tor'],
    ['g', 'u3'],
    ['g', 'u33d'],
  ]
  for (const tags of [one, other]) {
    expect(readAnnouncement({ tags: [...tags, ...shared] })).toEqual({
      frequency: 3600,
      networks: ['tor'],
      checks: ['open', 'nip11'],
      timeout: { open: 5000, nip11: 3000 },
      geohash: 'u33d',
    })
  }
})

test('a time-out with no check covers those that have none of their own', () => {
  const tags = [
    ['timeout', 'read', '1'],
    ['timeout', '9'],
    ['c', 'open'],
    ['c', 'read'],
    ['frequency', 'often'],
  ]
  expect(readAnnouncement({ tags })).toMatchObject({ timeout: { open: 9, read: 1 }, frequency: null })
})

test('a relay has one URL however d is spelt, and none if d is not a relay', () => {
  const urlOf = (d: string, own = false) => readReport({ tags: [['d', d]], content: '' }, own)?.url
  expect(urlOf('wss://a.example.com')).toBe(urlOf('wss://A.example.com/'))
  expect([urlOf('ab'.repeat(32)), urlOf('ws://nas.local')]).toEqual([undefined, undefined])
  expect(urlOf('ws://nas.local', true)).toBe('ws://nas.local/')
})

test('the document is read plain or wrapped, and tags override it', () => {
  const document = { name: 'A', software: 'strfry', supported_nips: [1, '11', '7D', null, 1] }
  for (const content of [document, { data: document, logs: {} }]) {
    expect(claims([], JSON.stringify(content))).toMatchObject({ name: 'A', software: 'strfry', nips: [1, 11] })
  }
  expect(
    claims(
      [
        ['N', '42'],
        ['s', 'khatru'],
      ],
      JSON.stringify(document),
    ),
  ).toMatchObject({ nips: [42], software: 'khatru' })
})

test('one bad tag costs only itself', () => {
  const tags = [
    ...[['rtt-open', '12.6'], ['rtt-read', '-1'], ['rtt-write', '1e99'], ['N'], [], ['g', 'not a hash']],
    ...[
      ['R', '!auth'],
      ['R', 'payment'],
      ['R', 'pow'],
      ['R', '!pow'],
    ],
    ...[
      ['l', 'en', 'ISO-639-1'],
      ['l', 'DEU', 'countryCode'],
      ['l', 'de', 'countryCode'],
      ['l', 'cats'],
    ],
  ]
  expect(claims(tags, '{broken')).toMatchObject({
    rtt: { open: 13, read: null, write: null },
    country: 'DE',
    geohash: null,
    labels: expect.arrayContaining([
      ['ISO-639-1', 'en'],
      ['ugc', 'cats'],
    ]),
  })
  expect(claims(tags).requirements).toEqual({ auth: false, payment: true })
})

test('whatever the tags hold, what is kept is small and Postgres can store it', () => {
  const unit = fc.constantFrom('\0', '\ud800', '\n', 'a', '9', '😀', '__proto__')
  const value = fc.oneof(fc.string({ unit, maxLength: 400, size: 'max' }), fc.nat().map(String))
  const name = fc.constantFrom('l', 'N', 's', 'g', 'R', 'n', 'c', 'timeout', 'frequency', 'rtt-open')
  const tag = fc.tuple(name, fc.array(value, { maxLength: 3 })).map(([key, rest]) => [key, ...rest])
  fc.assert(
    fc.property(fc.array(tag, { maxLength: 60, size: 'max' }), fc.json(), (tags, content) => {
      const kept = JSON.stringify([claims(tags, content), readAnnouncement({ tags })])
      expect(kept).not.toMatch(/\\u0000|\\ud[89a-f]/)
      expect(kept.length).toBeLessThan(5000)
    }),
    { seed: 66, numRuns: 100 },
  )
})
