import { createServer } from 'node:http'
import { nprofileEncode } from 'nostr-tools/nip19'
import { describe, expect, onTestFinished, test } from 'vitest'
import { DAY, now } from '../../../src/runtime/clock.js'
import { ONCE } from '../../../src/runtime/component.js'
import { Rank } from '../../../src/services/rank/rank.js'
import { relayCoverage } from '../../../src/store/archive/coverage.js'
import { insertEvents } from '../../../src/store/archive/events.js'
import { LOOP } from '../../../src/store/archive/owner.js'
import { personRank, ranksOf } from '../../../src/store/people/rank.js'
import { planReadings } from '../../../src/store/people/readings.js'
import { toColumns } from '../../../src/verifier/event-columns.js'
import { hex } from '../../support/archive.js'
import { enabled } from '../../support/context.js'
import { idsOf, makeEvent, makeEvents, makeKey } from '../../support/events.js'
import { setRanks } from '../../support/ranks.js'
import { relayWith, rig } from './rig.js'

const never = new AbortController().signal
const [ann, ben, cat, dan, stranger] = ['ann', 'ben', 'cat', 'dan', 'stranger'].map((name) => makeKey(name))
const LONG_AGO = now() - 300 * DAY
const follows = (key, keys) =>
  makeEvent({ kind: 3, created_at: LONG_AGO, tags: keys.map(({ pubkey }) => ['p', pubkey]) }, key)
const relayList = (key, tags) => makeEvent({ kind: 10_002, created_at: LONG_AGO, tags }, key)
const notes = (key, count, from = LONG_AGO) => makeEvents(count, (at) => ({ key, created_at: from + 600 * at }))
const store = (sql, events) => insertEvents(sql, toColumns(events), undefined, LOOP)
const normal = ({ url }) => new URL(url).href
const seeded = { rank: { seeds: [ann.pubkey] } }

describe('the rank', () => {
  test('fetches the lists that it lacks, outward from the seeds, and then people are read where they write', async () => {
    const history = [follows(cat, [dan]), ...notes(cat, 30)]
    const [own, inbox] = [await relayWith({ events: [...history, ...notes(stranger, 5)] }), await relayWith({})]
    const lists = [
      follows(ann, [ben]),
      follows(ben, [cat]),
      relayList(cat, [
        ['r', own.url],
        ['r', inbox.url, 'read'],
      ]),
    ]
    const hinted = await relayWith({ events: [...lists, follows(stranger, [stranger, ann])] })
    const seeds = [nprofileEncode({ pubkey: ann.pubkey, relays: [hinted.url] })]
    const { context, synchronizer, sql, storedIds, runOnce } = await rig({ rank: { seeds } })
    const rank = await enabled(new Rank(context, synchronizer), ONCE)

    expect(await rank.runOnce(never)).toMatchObject({ seeds: 1, people: 4, lists: 3, fetched: 3 })
    expect(await personRank(sql, dan.pubkey)).toMatchObject({ rank: 97, followers: 1, kept: true })
    await runOnce()
    expect(await storedIds()).toEqual(idsOf([...lists, ...history]))
    expect([inbox.stats.connections, (await relayCoverage(sql, normal(own))).filters]).toEqual([0, []])
  })

  test('follows new lists without waiting for its interval, and takes a NIP-05 address for a seed', async () => {
    const site = createServer((_, response) => response.end(JSON.stringify({ names: { ann: ann.pubkey } })))
    await new Promise<void>((resolve) => site.listen(0, '127.0.0.1', resolve))
    onTestFinished(() => void site.close())
    const host = `127.0.0.1:${(site.address() as { port: number }).port}`
    const { context, synchronizer, sql } = await rig({ rank: { seeds: [`ann@${host}`, `nobody@${host}`] } })
    const rank = await enabled(new Rank(context, synchronizer))
    const ranked = async () => [...(await ranksOf(sql, [ann.pubkey, ben.pubkey])).keys()].length
    await expect.poll(ranked).toBe(1)
    expect(rank.health()).toEqual({ status: 'degraded', detail: expect.stringContaining('1 of rank.seeds') })
    await store(sql, [follows(ann, [ben])])
    await expect.poll(ranked).toBe(2)
  })

  test('is forgotten when it is switched off', async () => {
    const { context, synchronizer, sql } = await rig({ rank: { enabled: false } })
    await setRanks(sql, { [ann.pubkey]: 50 })
    await enabled(new Rank(context, synchronizer), ONCE)
    expect(await personRank(sql, ann.pubkey)).toMatchObject({ rank: 0, kept: false })
  })
})

describe("people's history", () => {
  test('is read behind the general horizon, back to their own, best ranked first and once', async () => {
    const [best, least, recent] = [notes(ann, 40), notes(ben, 40), notes(stranger, 3, now() - DAY)]
    const relay = await relayWith({ events: [...best, ...least, ...notes(stranger, 40), ...recent], cap: 25 })
    const { sql, storedIds, runOnce } = await rig({ synchronizer: { overrides: [{ url: relay.url }] } })
    const horizon = now() - 2 * DAY
    await sql`update archive_state set horizon = ${horizon}, people_horizon = ${best[10].created_at}`
    await setRanks(sql, { [ann.pubkey]: 80, [ben.pubkey]: 20 })
    await planReadings(sql, new Map([ben, ann].map(({ pubkey }) => [pubkey, [normal(relay)]])))
    await runOnce()

    expect(await storedIds()).toEqual(idsOf([...best.slice(10), ...least.slice(10), ...recent]))
    const asked = () =>
      relay.received.flatMap(([verb, , filter]) => (verb === 'REQ' && filter.until && filter.authors) || [])
    expect(asked().lastIndexOf(ann.pubkey)).toBeLessThan(asked().indexOf(ben.pubkey))
    const { filters } = await relayCoverage(sql, normal(relay))
    expect(filters).toMatchObject([{ filter: {}, covered: [{ since: horizon }] }])
    const before = asked().length
    await sql`update people_readings set due_at = 0`
    await runOnce()
    expect(asked()).toHaveLength(before)
  })

  test('stays within max_daily_download', async () => {
    const relay = await relayWith({ events: notes(ann, 900), cap: 50 })
    const { sql, storedIds, runOnce } = await rig({ ...seeded, synchronizer: { max_daily_download: '100KB' } })
    await setRanks(sql, { [ann.pubkey]: 80 })
    await planReadings(sql, new Map([[ann.pubkey, [normal(relay)]]]))
    await runOnce()
    expect((await storedIds()).length).toSatisfy((count) => count > 0 && count < 400)
  })

  test.each([
    ['source.from_database is off', { ...seeded, synchronizer: { source: { from_database: false } } }],
    ['the finder is off and no seed is named', { finder: { enabled: false } }],
    ['the guard forbids it', { ...seeded, network: { allow_private: [] } }],
  ])('is not read on a relay of their own where %s', async (_, settings) => {
    const relay = await relayWith({ events: notes(ann, 3) })
    const { sql, runOnce } = await rig(settings)
    await setRanks(sql, { [ann.pubkey]: 80 })
    await planReadings(sql, new Map([[ann.pubkey, [normal(relay)]]]))
    await runOnce()
    expect([relay.stats.connections, await sql`select from people_readings where due_at = 0`]).toEqual([0, []])
  })
})

describe('threads', () => {
  test("what a person's event points at is sought at its hint and its author's relays, and a stranger's is not", async () => {
    const [parent, root, quoted, unwanted] = notes(stranger, 4)
    const article = makeEvent({ kind: 30_023, tags: [['d', 'x']] }, stranger)
    const [hinted, own] = [
      await relayWith({ events: [parent, quoted, unwanted] }),
      await relayWith({ events: [root, article] }),
    ]
    const { sql, storedIds } = await rig(seeded, { loops: true })
    const tags = [
      ['e', root.id, '', 'root', stranger.pubkey],
      ['e', parent.id, hinted.url],
      ['q', quoted.id, hinted.url],
    ]
    const written = [
      makeEvent({ tags: [...tags, ['a', `30023:${stranger.pubkey}:x`]] }, ann),
      makeEvent({ tags: [['e', unwanted.id, hinted.url]] }, ben),
      relayList(stranger, [['r', own.url]]),
    ]
    // Before its author has a rank.
    await store(sql, written)
    await setRanks(sql, { [ann.pubkey]: 50 })
    await expect.poll(async () => (await sql`select from cited_events`).length).toBe(4)
    expect(await storedIds()).toEqual(idsOf([...written, parent, root, quoted, article]))
  })

  test('hints at many paths of one host make few connections', async () => {
    const relay = await relayWith({})
    const { context, sql } = await rig(seeded, { loops: true })
    await setRanks(sql, { [ann.pubkey]: 50 })
    await store(
      sql,
      makeEvents(50, (at) => ({
        key: ann,
        tags: [0, 1, 2, 3].map((n) => ['e', hex(4 * at + n), `${normal(relay)}${at}/${n}`]),
      })),
    )
    await expect.poll(() => context.metrics.metrics()).toMatch(/sought_total{for="people",found="false"} 200/)
    expect(relay.stats.connections).toSatisfy((count) => count > 0 && count <= 20)
  })

  test("an id that a client asks for is sought within the client's budget, and held in the jobs' reserve", async () => {
    const events = notes(stranger, 100)
    const relay = await relayWith({ events })
    const settings = { overrides: [{ url: relay.url }], time_range: { default_start: now() - DAY } }
    const { synchronizer, sql, storedIds } = await rig({ synchronizer: settings }, { loops: true })
    const ids = events.map(({ id }) => id)
    synchronizer.want('greedy', ids.slice(0, 99), [])
    synchronizer.want('other', ids.slice(99), [])
    await expect.poll(storedIds).toEqual(idsOf([...events.slice(0, 60), events[99]]))
    expect(await sql`select from kept_events where keep_until is not null`).toHaveLength(61)
  })
})
