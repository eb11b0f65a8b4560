import { hash } from 'node:crypto'
import fc from 'fast-check'
import { finalizeEvent, verifyEvent as referenceVerify } from 'nostr-tools/pure'
import { expect, test } from 'vitest'
import { addressOf, expirationOf, shapeEvent } from '../../src/nostr/event.js'
import { peekEvent, splitEventFrame } from '../../src/nostr/event-head.js'
import {
  hasRightId,
  hasRightSignature,
  slowVerifierNotice,
  verifier,
  verifyEvent,
  wasmVerifier,
} from '../../src/nostr/verify.js'
import { forge, makeEvent, makeKey } from '../support/events.js'

const good = makeEvent()
const seeded = { seed: 3 }

test.each([verifier(), wasmVerifier()])('$name agrees with nostr-tools', (using) => {
  const signed = finalizeEvent({ kind: 1, created_at: 1, tags: [], content: 'x' }, makeKey('x').secret)
  const [r, s] = [signed.sig.slice(0, 64), signed.sig.slice(64)]
  const odd = [
    signed,
    ...['0', 'f'].flatMap((digit) => [r + digit.repeat(64), digit.repeat(64) + s].map((sig) => ({ ...signed, sig }))),
  ]
  const offCurve = { ...signed, pubkey: 'f'.repeat(64) }
  const events = [...odd, offCurve, forge(good)].map((event) => JSON.parse(JSON.stringify(event)))
  expect(events.map((event) => hasRightSignature(event, using))).toEqual(
    events.map((event) => referenceVerify({ ...event })),
  )
})

test('a verdict is never carried over to a changed copy', () => {
  expect([good, forge(good), { ...good, content: '' }, good].map((event) => verifyEvent(event).ok)).toEqual([
    true,
    false,
    false,
    true,
  ])
})

test.each([
  ['created_at', -1],
  ['created_at', 1.5],
  ['created_at', '1'],
  ['kind', 65_536],
  ['tags', [[null]]],
  ['tags', ['t']],
  ['content', 1],
  ['id', good.id.toUpperCase()],
  ['pubkey', ''],
  ['sig', undefined],
])('a %s of %j is refused by name', (field, value) => {
  expect(shapeEvent({ ...good, [field]: value })).toMatch(new RegExp(`^${field} `))
})

test('an id may be hashed with control characters escaped or verbatim', () => {
  const event = { ...good, content: '\u0001\\u0001\n' }
  const withId = (content) => ({
    ...event,
    id: hash('sha256', `[0,"${good.pubkey}",${good.created_at},1,[],"${content}"]`),
  })
  expect(
    ['\\u0001\\\\u0001\\n', '\u0001\\\\u0001\\n', '\u0001\\\u0001\\n'].map((text) => hasRightId(withId(text))),
  ).toEqual([true, true, false])
})

test('addresses and expirations', () => {
  const of = (kind) =>
    addressOf({
      kind,
      pubkey: 'p',
      tags: [
        ['d', 'a'],
        ['d', 'b'],
      ],
    })
  expect([1, 3, 10_002, 20_000, 30_023, 40_000].map(of)).toEqual([
    undefined,
    '3:p:',
    '10002:p:',
    undefined,
    '30023:p:a',
    undefined,
  ])
  expect(['12', '', '-1', '1e3'].map((value) => expirationOf({ tags: [['expiration', value]] }))).toEqual([
    12,
    undefined,
    undefined,
    undefined,
  ])
})

test('a peek gives what a parse gives, whatever the event quotes or carries besides', () => {
  const decoy = JSON.stringify(makeEvent({ kind: 9, created_at: 9 }))
  const text = fc.oneof(fc.string(), fc.constantFrom(decoy, 'kind', '"kind":', '\\'))
  const extras = fc.oneof(fc.constant({}), fc.constant({ inner: JSON.parse(decoy) }))
  fc.assert(
    fc.property(text, fc.array(fc.array(text)), extras, fc.nat(2), (content, tags, extra, indent) => {
      const frame = Buffer.from(JSON.stringify(['EVENT', 's1', { ...extra, ...good, tags, content }], null, indent))
      const { subscription, json } = splitEventFrame(frame)
      expect([subscription, JSON.parse(json.toString()).content]).toEqual(['s1', content])
      expect(peekEvent(json)).toEqual({ id: good.id, pubkey: good.pubkey, kind: 1, time: good.created_at })
    }),
    seeded,
  )
})

test('anything else is refused without an exception', () => {
  fc.assert(
    fc.property(fc.jsonValue(), fc.uint8Array(), (value, bytes) => {
      expect(verifyEvent(value).ok).toBe(false)
      expect([
        peekEvent(Buffer.from(JSON.stringify(value))),
        peekEvent(Buffer.from(bytes)),
        splitEventFrame(Buffer.from(bytes)),
      ]).toEqual([undefined, undefined, undefined])
    }),
    seeded,
  )
})

test('the lack of the native verifier is told in one line, with its cost and the remedy', () => {
  expect(slowVerifierNotice(wasmVerifier())).toMatch(/^[^\n]*times as long[^\n]*C\+\+ compiler[^\n]*$/)
  expect(slowVerifierNotice({ name: 'bcrypto', verify: () => true })).toBeUndefined()
})
