import { expect, test } from 'vitest'
import { meaningOf } from '../../src/relay-client/publish/meaning.js'
import { readRefusal } from '../../src/relay-client/refusal.js'
import { judge } from '../../src/services/monitor/verdicts.js'

const FOR_NOW = [
  'rate-limited: slow down',
  'blocked: slow down',
  'blocked: you are temporarily banned',
  'restricted: banned for 10 minutes',
  'temporarily banned',
  'blocked: too many concurrent REQs',
  'blocked: maintenance, try again later',
  'restricted: temporarily closed',
  'error: could not save this kind 1 event',
]

test.each([
  ...FOR_NOW.map((reason) => [reason, 'now']),
  ['invalid: too many tags', 'event'],
  ['invalid: dated ahead, try again later', 'event'],
  ['blocked: kind 1 is not allowed', 'event'],
  ['pow: 3 is less than 20', 'event'],
  ['deleted: by its author', 'event'],
  ['ERROR: auth-required: log in', 'key'],
  ['restricted: only members may post this kind', 'key'],
  ['blocked: pay for admission', 'key'],
  ['blocked: your key is banned', 'key'],
  ['no', 'unknown'],
  ['', 'unknown'],
])('%j is a refusal for %s', (reason, scope) => expect(readRefusal(reason).scope).toBe(scope))

test.each(FOR_NOW)('%j is no verdict of a check, and does not end a delivery', (reason) => {
  const reply = { accepted: false, reason, ms: 1 }
  const { readable, writable, requirements, errors } = judge({ read: reply, write: reply }, {}, {})
  expect({ readable, writable, requirements }).toEqual({ readable: null, writable: null, requirements: {} })
  expect(errors).toEqual({ read: expect.stringContaining(reason), write: expect.stringContaining(reason) })
  expect(['slow-down', 'passing']).toContain(meaningOf(false, reason))
})
