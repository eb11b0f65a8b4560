import fc from 'fast-check'
import { expect, test } from 'vitest'
import { parseRelayMessage, refusalPrefix } from '../../src/nostr/relay-message.js'

test.each([
  ['["EOSE","s",["more",1]]', { type: 'EOSE', subscription: 's', hints: ['more'] }],
  ['["CLOSED","s"]', { type: 'CLOSED', subscription: 's', reason: '' }],
  ['["OK","id",true]', { type: 'OK', id: 'id', accepted: true, reason: '' }],
  ['["OK","id","false",""]', undefined],
  ['["COUNT","s",{"count":3}]', { type: 'COUNT', subscription: 's', count: 3 }],
  ['["COUNT","s",{"count":3,"approximate":true}]', { type: 'COUNT', subscription: 's', count: undefined }],
  ['["AUTH",{}]', undefined],
  ['{"0":"NOTICE"}', undefined],
  ['["NOTICE"', undefined],
])('%s', (frame, message) => expect(parseRelayMessage(frame)).toEqual(message))

test('deep nesting and long reasons do no harm', () => {
  const deep = '['.repeat(100_000) + ']'.repeat(100_000)
  expect(parseRelayMessage(`["CLOSED","s",${deep}]`)).toMatchObject({ reason: '' })
  expect(parseRelayMessage(`["NOTICE","${'x'.repeat(100_000)}"]`).reason).toHaveLength(1000)
})

test('any list gives a well-typed message or none', () => {
  const type = fc.constantFrom('EOSE', 'CLOSED', 'OK', 'NOTICE', 'AUTH', 'NEG-MSG', 'NEG-ERR', 'other')
  fc.assert(
    fc.property(
      type,
      fc.array(fc.oneof(fc.string(), fc.jsonValue({ maxDepth: 2 })), { maxLength: 4 }),
      (verb, rest) => {
        const { accepted = true, hints = [], ...texts } = parseRelayMessage(JSON.stringify([verb, ...rest])) ?? {}
        return (
          typeof accepted === 'boolean' && [...hints, ...Object.values(texts)].every((it) => typeof it === 'string')
        )
      },
    ),
    { seed: 1, numRuns: 1000 },
  )
})

test.each([
  ['auth-required: log in', 'auth-required'],
  ['ERROR: auth-required: log in', 'auth-required'],
  ['ERROR: bad msg', 'error'],
  ['mute', 'mute'],
  ['powerful relay', undefined],
  ['you are blocked: go', undefined],
])('the prefix of %j is %s', (reason, prefix) => expect(refusalPrefix(reason)).toBe(prefix))
