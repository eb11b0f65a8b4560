import { expect, test } from 'vitest'
import { findRelays } from '../../handlers/find-relays.js'
import { listMonitors } from '../../handlers/list-monitors.js'
import { locate } from '../../handlers/locate.js'
import { relayReport } from '../../handlers/relay-report.js'
import { syncRange } from '../../handlers/sync-range.js'

const rows = [0, 1, 2, 3, 4]

test('a page that is cut short says where the next begins', () => {
  expect(findRelays.shrink({ relays: rows, total: 90 }, { offset: 10 })).toEqual({
    relays: [0, 1, 2, 3],
    total: 90,
    nextOffset: 14,
  })
  expect(listMonitors.shrink({ monitors: rows, analytics: rows, total: 5 }, { offset: 0 })).toEqual({
    monitors: [0, 1, 2, 3],
    analytics: [0, 1, 2, 3],
    total: 5,
    nextOffset: 4,
  })
})

test('a history keeps its newest points, and a list of places its first', () => {
  expect(relayReport.shrink({ uptime: 1, history: rows })).toEqual({
    uptime: 1,
    history: [1, 2, 3, 4],
    truncated: true,
  })
  expect(locate.shrink({ relays: rows })).toEqual({ relays: [0, 1, 2, 3], truncated: true })
})

test('merged gaps still cover all that is missing', () => {
  const gaps = [
    [50, 60],
    [1, 9],
    [20, 30],
  ].map(([since, until]) => ({ since, until, reason: 'x' }))
  expect(syncRange.shrink({ gaps }).gaps).toMatchObject([
    { since: 1, until: 30 },
    { since: 50, until: 60 },
  ])
})
