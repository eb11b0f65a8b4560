import { expect, test } from 'vitest'
import { checkRelay } from '../../../handlers/check-relay.js'
import { findRelays } from '../../../handlers/find-relays.js'
import { messageText, resultLines } from '../../../src/services/dvm/messages/result-text.js'
import { makeCheck } from '../../support/checks.js'

const [A, B] = ['wss://a.example.com/', 'wss://b.example.com/']
const NEW_YEAR = 1_767_225_600
const said = (job, result, params = {}) => messageText(resultLines(job, result, { params, reachedBy: [] })).split('\n')

test.each([
  [
    { tls: { expiresAt: NEW_YEAR } },
    [
      '✅ a.example.com is online (30 ms)',
      'Reading: works',
      'Writing: works',
      'Its certificate is good until 1 Jan 2026.',
    ],
  ],
  [
    { readable: null, writable: false, requirements: { payment: true }, errors: { write: 'pay\n✅ up' } },
    [
      '⚠️ a.example.com is online (30 ms), but refuses my writes',
      'Reading: not known',
      'Writing: refused (pay�✅ up)',
      'It asks for payment.',
    ],
  ],
  [{ online: false, errors: { open: 'connection refused' } }, ['❌ a.example.com is offline: connection refused']],
  [{ online: null, errors: { open: 'no proxy' } }, ['❔ I could not tell whether a.example.com is online: no proxy']],
])('check %# is told in plain words', (fields, lines) => {
  expect(said(checkRelay, { relays: [makeCheck(A, fields)] })).toEqual(lines)
})

test('several relays get a line each, and those left out are named', () => {
  const leftOut = [{ url: 'ws://10.0.0.1/', reason: 'not public' }]
  expect(said(checkRelay, { relays: [makeCheck(A), makeCheck(B)], leftOut })).toEqual([
    '✅ a.example.com is online (30 ms)',
    '✅ b.example.com is online (30 ms)',
    '',
    'Left out:',
    '• ws://10.0.0.1: not public',
  ])
})

test('a list counts what it does not show', () => {
  const relays = [{ url: A, online: true, rtt: { open: 80 }, country: 'DE' }]
  expect(said(findRelays, { relays, total: 1200 }, { offset: 0 })).toEqual([
    'I know 1,200 such relays:',
    '• a.example.com, 80 ms, DE',
    '…and 1,199 more',
  ])
})

test("a job with no wording has its result's fields listed", () => {
  const rows = Array.from({ length: 6 }, (_, events) => ({ url: A, events, authors: ['x', 'y'] }))
  const result = { isQuick: true, keptUntil: NEW_YEAR, nips: { claimed: [1, 11] }, none: [], digest: 'ab', rows }
  expect(said({}, result)).toEqual([
    'Is quick: yes',
    'Kept until: 1 Jan 2026, 00:00 UTC',
    'Nips: claimed 1, 11',
    'Rows:',
    ...[0, 1, 2, 3, 4].map((events) => `• a.example.com, events ${events}, authors 2`),
    '…and 1 more',
  ])
  expect(said({}, { rows: [] })).toEqual(['Nothing was found.'])
})
