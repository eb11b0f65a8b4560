import { expect, test } from 'vitest'
import { DAY, HOUR, now } from '../../src/runtime/clock.js'
import { checkHistory, insertChecks, latestCheck, RELAY_CHECKED, thinHistory } from '../../src/store/relays/checks.js'
import { countRelays, insertRelays, relayCounts, syncableRelays } from '../../src/store/relays/relays.js'
import { makeCheck, storeCheck } from '../support/checks.js'
import { testDatabase } from '../support/database.js'

const url = 'wss://relay.example.com/'
const rowsIn = async (sql, table) => (await sql`select count(*) from ${sql(table)}`)[0].count

test('a check comes back whole, is announced, and its unchanged findings are stored once', async () => {
  const { sql } = await testDatabase()
  const heard = []
  await sql.listen(RELAY_CHECKED, (payload) => heard.push(JSON.parse(payload)))
  const findings = { geo: { country: 'DE' }, requirements: { auth: false }, errors: { write: "it's shut" } }
  await storeCheck(sql, url, { ...findings, checkedAt: 100, nip11: { name: 'a', stats: { events: 1 } } })
  const last = await storeCheck(sql, url, { ...findings, checkedAt: 200, nip11: { name: 'a', stats: { events: 2 } } })

  expect((await latestCheck(sql, url)).check).toEqual(last)
  expect(await Promise.all(['nip11', 'nip66', 'relay_metadata'].map((table) => rowsIn(sql, table)))).toEqual([1, 1, 2])
  await expect.poll(() => heard).toEqual([100, 200].map((checkedAt) => ({ url, online: true, checkedAt })))

  await storeCheck(sql, url, { checkedAt: 200, nip11: { name: 'b' } })
  expect((await latestCheck(sql, url)).check.nip11).toEqual({ name: 'b' })
})

test('storing the same check again, as after a lost commit, changes nothing', async () => {
  const { sql } = await testDatabase()
  await insertRelays(sql, [{ url, source: 'seed' }])
  const record = { check: makeCheck(url), alias: false, nextCheckAt: now() + 60, follows: null }
  expect(await insertChecks(sql, [record])).toEqual(new Set([url]))
  expect(await insertChecks(sql, [record])).toEqual(new Set())
  expect(await rowsIn(sql, 'relay_metadata')).toBe(1)
})

test('uptime goes by time, leaves out what is unknown, and survives thinning', async () => {
  const { sql } = await testDatabase()
  const start = Math.floor(now() / DAY) * DAY - 10 * DAY
  const verdicts = [true, true, true, false, null, true, true, true, false]
  for (const [hour, online] of verdicts.entries())
    await storeCheck(sql, url, { checkedAt: start + hour * HOUR, online })
  for (const second of [1, 2, 3]) await storeCheck(sql, url, { checkedAt: start + 8 * HOUR + second, online: false })
  await storeCheck(sql, url, { checkedAt: start + 9 * HOUR, online: null })

  expect((await checkHistory(sql, url, 0)).uptime).toBe(0.75)
  expect(await thinHistory(sql, now())).toEqual({ merged: 9, forgotten: 0 })
  const { uptime, history } = await checkHistory(sql, url, 0)
  expect(uptime).toBe(0.75)
  expect(history.map(({ online, checks }) => [online, checks])).toEqual([
    [null, 1],
    [true, 6],
    [false, 5],
    [null, 1],
  ])
  expect(await checkHistory(sql, 'wss://other.example.com/', 0)).toEqual({ uptime: null, history: [] })
})

test('what never was a relay is forgotten after a month, with its findings; seeds stay', async () => {
  const { sql } = await testDatabase()
  await insertRelays(sql, [{ url: 'wss://seed.example.com/', source: 'seed' }])
  await storeCheck(sql, url)
  await storeCheck(sql, 'wss://dead.example.com/', { online: false, errors: { open: 'refused' } })
  await storeCheck(sql, `${url}made-up`, { nip11: { name: 'a' } }, true)

  expect((await thinHistory(sql, now() + 29 * DAY)).forgotten).toBe(0)
  expect((await thinHistory(sql, now() + 31 * DAY)).forgotten).toBe(2)
  expect(await Promise.all(['relays', 'nip11', 'nip66'].map((table) => rowsIn(sql, table)))).toEqual([2, 0, 1])
})

test('only fresh, online relays that are no aliases are fit to sync, and all are counted', async () => {
  const { sql } = await testDatabase()
  await storeCheck(sql, url)
  await storeCheck(sql, 'wss://shut.example.com/', { readable: false })
  await storeCheck(sql, 'wss://stale.example.com/', { checkedAt: now() - DAY })
  await storeCheck(sql, 'wss://dead.example.com/', { online: false })
  await storeCheck(sql, 'wss://unknown.example.com/', { online: null })
  await storeCheck(sql, `${url}made-up`, {}, true)

  expect(await syncableRelays(sql, { maxAge: HOUR, requireReadable: true })).toEqual([{ url, network: 'clearnet' }])
  expect(await syncableRelays(sql, { maxAge: HOUR, requireReadable: false })).toHaveLength(2)
  await countRelays(sql)
  expect(await relayCounts(sql, 1)).toMatchObject([{ known: 5, online: 3, offline: 1 }])
})

test('a flood of paths, ports or subdomains is capped, and leaves room for usual paths', async () => {
  const { sql } = await testDatabase()
  const flood = (count, urlOf) => Array.from({ length: count }, (_, n) => ({ url: urlOf(n), source: 'event' }))
  const paths = flood(3000, (n) => `${url}word-${n}`)
  expect(await insertRelays(sql, paths)).toEqual({ added: 200, capped: 2800 })
  expect(await insertRelays(sql, paths)).toEqual({ added: 0, capped: 2800 })
  const real = ['', 'inbox', 'en', 'inbox'].map((path) => ({ url: url + path, source: 'event' }))
  expect(await insertRelays(sql, real)).toEqual({ added: 3, capped: 0 })
  const ports = flood(100, (n) => `wss://ports.example.org:${1000 + n}/`)
  expect(await insertRelays(sql, ports)).toEqual({ added: 50, capped: 50 })
  const subdomains = flood(3100, (n) => `wss://n${n}.example.net/`)
  expect(await insertRelays(sql, subdomains)).toEqual({ added: 3000, capped: 100 })
})

test('invented overlay names take no room from clearnet or from seeds, and are forgotten unchecked', async () => {
  const { sql } = await testDatabase()
  const caps = { clearnet: 2, tor: 3, i2p: 3, loki: 3 }
  const add = (source, urls) =>
    insertRelays(
      sql,
      urls.map((url) => ({ url, source })),
      caps,
    )
  expect(
    await add(
      'event',
      [1, 2, 3, 4, 5].map((n) => `ws://n${n}.onion/`),
    ),
  ).toEqual({ added: 3, capped: 2 })
  expect(await add('event', ['ws://n6.onion/', url, `${url}a`, `${url}b`])).toEqual({ added: 2, capped: 2 })
  expect(await add('seed', ['ws://seed.onion/', 'wss://seed.example.com/'])).toEqual({ added: 2, capped: 0 })
  expect((await thinHistory(sql, now() + 31 * DAY)).forgotten).toBe(5)
})
