import { expect, onTestFinished, test } from 'vitest'
import { ONCE } from '../../../src/runtime/component.js'
import { Backups } from '../../../src/services/backup/backups.js'
import { SyncShares } from '../../../src/services/backup/sync-shares.js'
import { Synchronizer } from '../../../src/services/synchronizer/synchronizer.js'
import { storeCheck } from '../../support/checks.js'
import { enabled, testContext } from '../../support/context.js'
import { makeEvent, makeEvents, makeKey } from '../../support/events.js'
import { startRelay } from '../../support/relay.js'

async function relay(options = {}) {
  const started = await startRelay(options)
  onTestFinished(() => started.stop())
  return started
}

/** A person whose nprofile names `hint`, and a bot that has never heard of them. */
async function setUp(synchronizer = {}) {
  const context = await testContext({ synchronizer: { concurrency: { workers: 1 }, ...synchronizer } })
  const backups = new Backups(context, await enabled(new Synchronizer(context), ONCE))
  const [key, hint] = [makeKey(), await relay()]
  const list = (urls) => hint.add(makeEvent({ kind: 10002, tags: urls.map((url) => ['r', url]) }, key))
  const order = { person: { pubkey: key.pubkey, hints: [hint.url] }, customer: key.pubkey, mayDial: () => true }
  const backUp = async (options = {}) =>
    (await backups.backUp({ ...order, signal: new AbortController().signal, ...options })).report
  return { sql: context.db.sql, key, list, backUp }
}

const rowOf = (report, { url }) => report.relays.find((row) => row.url === `${url}/`)

test.each(['real', 'notice'])('a second backup fetches only what is new (NIP-77: %s)', async (negentropy) => {
  const { key, list, backUp } = await setUp()
  const sent = new Set()
  const rewrite = (message) => {
    if (message[0] === 'EVENT') sent.add(message[2].id)
    return [message]
  }
  const source = await relay({ events: makeEvents(60, () => ({ key })), negentropy, rewrite })
  list([source.url])
  await backUp()
  sent.clear()
  source.add(makeEvent({}, key))
  const second = await backUp()
  expect([second, rowOf(second, source)]).toMatchObject([{ found: 62, stored: 1, complete: true }, { found: 61 }])
  expect(sent.size).toBeLessThan(10)

  source.add(makeEvent({ created_at: 1000 }, key))
  expect(await backUp({ full: negentropy !== 'real' })).toMatchObject({ found: 63, stored: 1 })
})

test('what the archive has dropped since is fetched again', async () => {
  const { sql, key, list, backUp } = await setUp()
  const source = await relay({ events: makeEvents(20, (n) => ({ key, created_at: 1000 + n })) })
  list([source.url])
  await backUp()
  await sql`with gone as (delete from events where created_at = 1000 returning seq) delete from sightings where seq in (select seq from gone)`
  expect(await backUp()).toMatchObject({ found: 21, stored: 1 })
})

test('events of a relay that has died are kept, and count as held by none', async () => {
  const { key, list, backUp } = await setUp()
  const notes = makeEvents(6, () => ({ key }))
  const [dying, living] = [await relay({ events: notes }), await relay({ events: notes.slice(2) })]
  list([dying.url, living.url])
  expect(await backUp()).toMatchObject({ found: 7, atRisk: 3, onlyHere: 0, complete: true })
  await dying.stop()
  expect(await backUp()).toMatchObject({ found: 7, atRisk: 7, onlyHere: 2, complete: false })
})

test('relays are read side by side, and one that never answers is dialled once and named', async () => {
  const { key, list, backUp } = await setUp({ timeouts: { clearnet: { request: 1 } } })
  const held = []
  // None of them answers until all have been asked.
  const intercept = (message, peer) => {
    if (held.length === 3) return false
    if (held.push(() => peer.handle(message)) === 3) for (const answer of held) answer()
    return true
  }
  const sources = await Promise.all([1, 2, 3].map(() => relay({ events: [makeEvent({}, key)], intercept })))
  const dead = await relay({ silent: true })
  list([dead, ...sources].map(({ url }) => url))
  const report = await backUp()
  expect(sources.map((source) => rowOf(report, source))).toMatchObject(
    sources.map(() => ({ found: 1, complete: true })),
  )
  expect(rowOf(report, dead)).toMatchObject({ complete: false, reason: expect.stringMatching(/time|within/) })
  expect(dead.requests.filter(({ upgrade }) => upgrade)).toHaveLength(1)
})

test('the guard and the limit on each host hold for listed relays, and wide asks every readable one', async () => {
  const { sql, key, list, backUp } = await setUp()
  const [busy, unlisted] = [await relay(), await relay({ events: [makeEvent({}, key)] })]
  list(['ws://10.0.0.1', 'ws://localhost:4869', busy.url])
  const report = await backUp({ mayDial: (url) => url !== `${busy.url}/` })
  expect(rowOf(report, { url: 'ws://10.0.0.1' }).reason).toMatch(/^blocked: /)
  expect([rowOf(report, busy).reason, busy.stats.connections]).toEqual([expect.stringMatching(/^rate-limited: /), 0])
  expect(report.leftOut).toMatchObject([{ url: 'ws://localhost:4869' }])
  await storeCheck(sql, `${unlisted.url}/`)
  expect(rowOf(await backUp(), unlisted)).toBeUndefined()
  expect(rowOf(await backUp({ wide: true }), unlisted)).toMatchObject({ found: 1, complete: true })
})

test("one customer's many relays leave room for another's", async () => {
  const shares = new SyncShares({ customer: 2, all: 3 })
  const started = []
  const ends = []
  const read = (customer) => shares.run(customer, () => new Promise((end) => started.push(customer) && ends.push(end)))
  const reads = ['a', 'a', 'a', 'a', 'b', 'c'].map(read)
  await expect.poll(() => started).toEqual(['a', 'a', 'b'])
  ends[0]()
  await expect.poll(() => started).toEqual(['a', 'a', 'b', 'c'])
  await expect.poll(() => ends.map((end) => end()).length).toBe(6)
  await Promise.all(reads)
})
