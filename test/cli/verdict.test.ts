import { expect, test } from 'vitest'
import { faultIn, gapsIn } from '../../src/cli/verdict.js'

const url = 'wss://relay.example.com/'

test.each([
  ['check-relay', { relays: [{ url, online: true }] }, undefined],
  ['check-relay', { relays: [{ url, online: null }] }, `not seen online: ${url}`],
  ['check-relay', { relays: [], omitted: 3 }, 'some of the relays were left out'],
  ['find-relays', { relays: [{ url, online: false }] }, undefined],
  ['locate', { relays: [{ url }] }, undefined],
  ['list-monitors', { monitors: [] }, undefined],
  ['audit-relay', { checks: [{ id: 'order', outcome: 'unknown' }] }, undefined],
  ['audit-relay', { checks: [{ id: 'order', outcome: 'fail' }] }, 'failed: order'],
  ['sync-range', { complete: true, republished: { refused: 1 } }, 'not every event was accepted'],
  ['restore', { relays: [{ url, refused: 0, unsent: 2 }] }, 'not every event was accepted'],
  ['backup', { complete: false, relays: [] }, 'the result is not complete'],
])('--strict on %s %j', (job, result, fault) => expect(faultIn(job, result)).toBe(fault))

test('gaps are said for ranges and for relays, and many are summed up', () => {
  const relays = [{ url, complete: false, reason: 'timed out' }]
  expect(gapsIn({ complete: false, relays })).toEqual([`gap at ${url}: timed out`])
  const lines = gapsIn({ complete: false, gaps: Array(40).fill({ since: 0, until: 60, reason: 'refused' }) })
  expect(lines.slice(4)).toEqual(['gap from 1970-01-01T00:00:00Z to 1970-01-01T00:01:00Z: refused', 'and 35 more gaps'])
})
