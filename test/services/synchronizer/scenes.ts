// The relay and the probes that the tests of ranges, the loop and storage share.
import { expect } from 'vitest'
import { relayCoverage } from '../../../src/store/archive/coverage.js'
import { makeEvents } from '../../support/events.js'
import { relayWith, START } from './rig.js'

export const events = makeEvents(300, (at) => ({ created_at: START + at, kind: at % 3 ? 1 : 7, tags: [['t', 'x']] }))
export const only = (relay, settings = {}) => ({ synchronizer: { overrides: [{ url: relay.url }], ...settings } })
export const filtersOf = (relay) =>
  relay.received.filter(([verb, , filter]) => verb === 'REQ' && filter.until).map(([, , filter]) => filter)
const urlOf = async (sql) => (await sql`select url from archive_relays`)[0].url
export const coverage = async (sql) => (await relayCoverage(sql, await urlOf(sql))).filters[0]

/** Serves two pages, and then keeps its first connection waiting for ever. */
export function stalling(options = {}) {
  let first: unknown
  let requests = 0
  const intercept = ([verb], peer) => {
    first ??= peer
    return verb === 'REQ' && peer === first && requests++ >= 2
  }
  return relayWith({ events, cap: 50, intercept, ...options })
}
export const stalled = (relay) => expect.poll(() => filtersOf(relay).length).toBeGreaterThanOrEqual(3)
