import { expect, test } from 'vitest'
import { backup } from '../../handlers/backup.js'
import { jobs } from '../../handlers/index.js'
import { locate } from '../../handlers/locate.js'
import { syncRange } from '../../handlers/sync-range.js'
import { Announcer } from '../../src/doors/nip90/announcer.js'
import { tagValue } from '../../src/nostr/event.js'
import { archiveWith, bulk, hex } from '../support/archive.js'

const [SEEN_ON, OTHER] = ['wss://a.example/', 'wss://b.example/']

test('with no room for anyone, jobs are refused before payment unless the archive can serve them', async () => {
  const { context, config, sql, store, tidy } = await archiveWith(1e7)
  const [event] = bulk(1, 1000)
  await store([event], SEEN_ON)
  const outcome = async (job, input, params = {}) =>
    job.precheck({ customer: hex('customer'), input, params }, context).then(
      () => 'runs',
      (problem) => problem.code,
    )
  const outcomes = () =>
    Promise.all([
      outcome(syncRange, SEEN_ON, { since: 0 }),
      outcome(syncRange, OTHER, { since: 0 }),
      outcome(syncRange, SEEN_ON, { since: 2000 }),
      outcome(backup, { pubkey: event.pubkey }),
      outcome(backup, undefined),
    ])
  const unavailableBeats = async () => {
    const beats = []
    await new Announcer(context, jobs, { sendOnce: (beat) => beats.push(beat) }, undefined).heartbeat()
    return beats.filter((beat) => tagValue(beat, 'status') !== 'online').map((beat) => tagValue(beat, 'd'))
  }
  expect([await outcomes(), await unavailableBeats()]).toEqual([Array(5).fill('runs'), []])

  await sql`insert into archive_customers (pubkey, bytes, keep_until) values ('', 2000000, 4e9)`
  expect(await outcomes()).toEqual(['runs', 'runs', 'unavailable', 'runs', 'unavailable'])
  config.dvm.prices['sync-range'] = 1000
  expect((await outcomes()).slice(0, 2)).toEqual(['runs', 'unavailable'])
  expect((await unavailableBeats()).sort()).toEqual([
    expect.stringContaining('backup'),
    expect.stringContaining('sync-range'),
  ])

  await sql`update archive_state set horizon = 500`
  await tidy()
  expect(await locate.run({ input: { id: event.id }, params: { limit: 5 } }, context)).toEqual({
    relays: [{ url: SEEN_ON, events: 1, firstSeen: expect.any(Number), lastSeen: expect.any(Number) }],
    horizon: 500,
    peopleHorizon: null,
  })
})
