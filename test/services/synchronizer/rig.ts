import { createHash } from 'node:crypto'
import { expect, onTestFinished } from 'vitest'
import { overlay } from '../../../src/config/load.js'
import { ONCE } from '../../../src/runtime/component.js'
import { Synchronizer } from '../../../src/services/synchronizer/synchronizer.js'
import { enabled, testContext } from '../../support/context.js'
import { idsOf } from '../../support/events.js'
import { type RelayOptions, startRelay } from '../../support/relay.js'

export const START = 1_700_000_000
export const ALL = { since: 0, until: START + 1_000_000 }

export const digestOf = (events: { id: string }[]) => createHash('sha256').update(idsOf(events).join('')).digest('hex')

export async function relayWith(options: RelayOptions) {
  const relay = await startRelay(options)
  onTestFinished(() => relay.stop())
  return relay
}

/** A synchronizer on a fresh database, or on that of the one it is `beside`. Its loop is off unless `loops`. */
export async function rig(settings: object = {}, { beside = undefined, loops = false } = {}) {
  const context = await testContext(
    overlay({ synchronizer: { concurrency: { workers: 1 } } }, settings),
    beside?.context,
  )
  const synchronizer: Synchronizer = await enabled(new Synchronizer(context), loops ? undefined : ONCE)
  const { sql } = context.db
  const sync = async ({ url }, request = {}) =>
    (await synchronizer.syncRange({ url, trust: false, ...ALL, ...request })).report
  const storedIds = async () => (await sql`select encode(id, 'hex') as id from events order by 1`).map(({ id }) => id)
  const expectAll = async (report, events) => {
    expect(report).toMatchObject({ gaps: [], complete: true, found: events.length, digest: digestOf(events) })
    expect(await storedIds()).toEqual(idsOf(events))
  }
  const runOnce = () => synchronizer.runOnce(new AbortController().signal)
  return { context, synchronizer, sql, sync, storedIds, expectAll, runOnce }
}
