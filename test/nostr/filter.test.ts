import fc from 'fast-check'
import { expect, test } from 'vitest'
import { type EventFilter, matches, parseFilter } from '../../src/nostr/filter.js'
import { makeEvent } from '../support/events.js'

const event = makeEvent({ created_at: 100, tags: [['t', 'a'], ['p', 'b'], ['e']] })

test.each([
  [{}, true],
  [{ since: 100, until: 100, authors: null }, true],
  [{ since: 100.5 }, false],
  [{ until: 0 }, false],
  [{ kinds: [] }, false],
  [{ ids: [event.id], authors: [event.pubkey], kinds: [1, 7] }, true],
  [{ '#t': ['x', 'a'], '#p': ['b'] }, true],
  [{ '#t': ['a'], '#p': ['a'] }, false],
  [{ '#T': ['a'] }, false],
  [{ '#e': [''] }, false],
])('%j matches: %s', (filter, expected) => {
  expect(matches(parseFilter(filter) as EventFilter, event)).toBe(expected)
})

test.each([
  [[], 'invalid: a filter is'],
  [{ authors: ['npub1abc'] }, 'invalid: authors'],
  [{ kinds: ['1'] }, 'invalid: kinds'],
  [{ '#t': 'a' }, 'invalid: #t'],
  [{ limit: -1 }, 'invalid: limit'],
  [{ '#t': Array(5001).fill('a') }, 'invalid: a filter may list'],
  [{ search: 'x' }, 'unsupported: no filter on "search"'],
])('refusal %#', (filter, reason) => {
  expect(parseFilter(filter)).toContain(reason)
})

test('any JSON gives a reason, or a filter with bounds that PostgreSQL can take', () => {
  const key = fc.constantFrom('ids', 'kinds', 'since', 'until', 'limit', '#t', '__proto__')
  const property = fc.property(
    fc.oneof(fc.jsonValue(), fc.dictionary(key, fc.jsonValue(), { maxKeys: 2 })),
    (value) => {
      const filter = parseFilter(value)
      if (typeof filter === 'string') return /^(invalid|unsupported): /.test(filter)
      return [filter.since, filter.until, filter.limit ?? 0].every((bound) => Number.isSafeInteger(bound) && bound >= 0)
    },
  )
  fc.assert(property, { seed: 1, numRuns: 1000 })
})
