import { expect, test } from 'vitest'
import { backup } from '../../handlers/backup.js'
import { checkRelay } from '../../handlers/check-relay.js'
import { findRelays } from '../../handlers/find-relays.js'
import { planRelays } from '../../handlers/plan-relays.js'
import { recover } from '../../handlers/recover.js'
import { messageText, resultLines } from '../../src/doors/chat/result-text.js'
import { makeCheck } from '../support/checks.js'

const [A, B] = ['wss://a.example.com/', 'wss://b.example.com/']
const NEW_YEAR = 1_767_225_600
const said = (job, result, params = {}) =>
  messageText(resultLines(job, result, { customer: 'me', params, reachedBy: [] })).split('\n')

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

const saved = { found: 9, relays: [{ url: A, found: 9, complete: true }], atRisk: 2, keptUntil: 4_102_444_800 }
const version = { kind: 3, createdAt: NEW_YEAR, entries: 1, added: 0, removed: 2 }

test.each([
  [
    backup,
    { ...saved, pubkey: 'me' },
    /^✅ I saved 9 events from 1 relay.\nI keep them until 1 Jan 2100.\n2 could be lost.* Write "restore"/,
  ],
  [backup, { ...saved, pubkey: 'another', keptUntil: NEW_YEAR }, /no room.*\n.*Their author can write "restore"/],
  [recover, { versions: [version] }, /^I have 1 version of your follow list:\n.*: 1 follow \(\+0, -2\)$/],
  [recover, { versions: [] }, /^I found no profile of yours/],
  [planRelays, { relays: [{ url: A, authors: ['x'] }], uncovered: ['y'] }, /reach 1 of 2 authors:\n• a.example.com/],
  [planRelays, { relays: [], uncovered: ['y'] }, /^I know of no living relay/],
])('result %# is told in plain words', (job, result, text) => {
  expect(said(job, result, { kind: 0 }).join('\n')).toMatch(text)
})
