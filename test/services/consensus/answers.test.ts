import { expect, test } from 'vitest'
import { DAY, HOUR, now } from '../../../src/runtime/clock.js'
import { ConsensusAnswers } from '../../../src/services/consensus/answers.js'
import { HomeAdvice } from '../../../src/services/consensus/home-advice.js'
import { REPORT_LIMITS, ReportImporter } from '../../../src/services/consensus/report-importer.js'
import { rescore } from '../../../src/services/consensus/rescore.js'
import { monitorListSchema, monitorQuerySchema } from '../../../src/shapes/monitor-list.js'
import { relayQuerySchema, relayReportSchema } from '../../../src/shapes/relay-state.js'
import { storeCheck } from '../../support/checks.js'
import { testContext } from '../../support/context.js'
import { forge, makeEvent, makeKey } from '../../support/events.js'
import { announcement, relayUrl, report } from '../../support/monitors.js'
import { several } from './evidence.js'

const [a, b, c] = ['a', 'b', 'c'].map(makeKey)
const url = relayUrl(0)
const runs = (software: string) => ({ tags: [['s', software]] })

async function setUp(settings = {}, limits = {}) {
  const context = await testContext(settings)
  const importer = new ReportImporter(context, { ...REPORT_LIMITS, ...limits })
  const answers = new ConsensusAnswers(context)
  return {
    context,
    sql: context.db.sql,
    answers,
    hear: async (...batches) => {
      for (const events of batches) await importer.take([events].flat())
      await rescore(context, new AbortController().signal)
    },
    find: (query = {}) => answers.findRelays(relayQuerySchema.parse(query)),
    state: async (of = url) => (await answers.relayReport({ url: of, days: 7 })).relay,
    monitors: async (query = {}) =>
      monitorListSchema.parse(await answers.listMonitors(monitorQuerySchema.parse(query))),
  }
}

test('the newest event wins in any order, by the lower id within a second; forged and future ones do not count', async () => {
  const { hear, state, monitors } = await setUp()
  for (const [n, arrange] of [(all) => all, (all) => all.toReversed(), (all) => [all]].entries()) {
    const old = report(a, relayUrl(n).slice(0, -1), { age: HOUR, ...runs('old') })
    const twins = ['x', 'y'].map((s) =>
      makeEvent(
        {
          ...old,
          created_at: old.created_at + HOUR,
          tags: [
            ['d', relayUrl(n)],
            ['s', s],
          ],
        },
        a,
      ),
    )
    const bad = [
      report(a, relayUrl(n), { age: -HOUR, ...runs('future') }),
      forge(report(a, relayUrl(n), { age: -30, ...runs('forged') })),
    ]
    await hear(...arrange([old, ...twins, ...bad]))
    const [winner] = twins.sort((x, y) => x.id.localeCompare(y.id))
    expect(await state(relayUrl(n))).toMatchObject({ monitors: 1, software: winner.tags[1][1] })
  }
  await hear(
    announcement(a, { frequency: 900 }),
    announcement(a, { age: 9, frequency: 1 }),
    announcement(b, { age: -DAY }),
  )
  expect(await monitors()).toMatchObject({ total: 1, monitors: [{ frequency: 900 }], analytics: [{ relayCount: 3 }] })
})

test('fifty new keys with made-up histories do not outvote three monitors with a record', async () => {
  const { sql, hear, state, monitors } = await setUp()
  await hear([a, b, c].map((key) => report(key, url, { age: 60, ...runs('strfry') })))
  await sql`update monitors set heard_at = heard_at - ${DAY}`
  await hear([a, b, c].map((key) => report(key, url, runs('strfry'))))
  const keys = several(50, (n) => makeKey(`sybil ${n}`))
  const history = (key) => several(4, (n) => report(key, url, { age: n * HOUR, open: null, ...runs('fake') }))
  await hear(keys.flatMap((key) => [announcement(key), ...history(key)]))
  expect(await state()).toMatchObject({ online: true, software: 'strfry', monitors: 53 })
  expect((await monitors()).analytics.filter(({ standing }) => standing === 'established')).toHaveLength(3)
})

test("a stranger's report on a private address, or on a host that asked to be left alone, is not listed", async () => {
  const { hear, find } = await setUp({ network: { deny_hosts: ['relay-1.example.com'] } })
  await hear(['ws://192.168.1.1', relayUrl(1), url].map((target) => report(a, target)))
  expect(await find()).toMatchObject({ total: 1, relays: [{ url }] })
})

test('trusted_monitors limits who votes, and the others are still listed', async () => {
  const { hear, state, find, monitors } = await setUp({ consensus: { trusted_monitors: [a.pubkey] } })
  await hear([
    report(a, url, runs('one')),
    report(b, url, runs('two')),
    report(c, url, runs('two')),
    report(b, relayUrl(1)),
  ])
  expect(await state()).toMatchObject({ software: 'one', monitors: 1 })
  expect((await find()).total).toBe(1)
  expect((await monitors({ pubkey: b.pubkey })).analytics).toMatchObject([{ standing: 'untrusted', relayCount: 2 }])
})

test('the tables stay within their limits, which never keep a trusted monitor out', async () => {
  const limits = { monitors: 2, reportsPerMonitor: 3, newcomerReports: 5 }
  const { sql, hear, monitors, find } = await setUp({ consensus: { trusted_monitors: [c.pubkey] } }, limits)
  await hear([a, b, makeKey('d'), c].flatMap((key) => several(6, (n) => report(key, relayUrl(n)))))
  const counts = async () => Object.fromEntries((await monitors()).analytics.map((m) => [m.pubkey, m.relayCount]))
  expect(await counts()).toEqual({ [a.pubkey]: 3, [b.pubkey]: 2, [c.pubkey]: 6 })

  await sql`update monitor_reports set created_at = created_at - ${31 * DAY}`
  await sql`update monitors set last_seen = 0, heard_at = 0 where pubkey <> decode(${a.pubkey}, 'hex')`
  await hear()
  expect([await counts(), (await find()).total]).toEqual([{ [a.pubkey]: 0 }, 0])
})

test('find-relays filters, sorts and pages', async () => {
  const { hear, find } = await setUp()
  const place = (country, g) => [
    ['l', country, 'countryCode'],
    ['g', g],
  ]
  await hear([
    report(a, relayUrl('berlin'), {
      open: 90,
      tags: [
        ['N', '1'],
        ['N', '50'],
        ['s', 'git+StrFry.git'],
        ['R', '!payment'],
        ['R', '!writes'],
        ...place('DE', 'u33db'),
      ],
    }),
    report(a, relayUrl('tokyo'), { open: 30, age: 9, tags: [['N', '1'], ['R', 'payment'], ...place('JP', 'xn76u')] }),
    report(a, relayUrl('onion'), { open: 900, age: 20, tags: [['n', 'tor']], content: '{"name":"100% Hidden"}' }),
    report(b, relayUrl('onion'), { open: 900, age: 20, tags: [['n', 'tor']] }),
    report(a, relayUrl('dead'), { open: null }),
  ])
  const cases = [
    [{}, 'onion tokyo berlin dead'],
    [{ sort: 'rtt' }, 'tokyo berlin onion dead'],
    [{ sort: 'last_seen' }, 'berlin tokyo onion dead'],
    [{ sort: 'url', limit: '2', offset: '1' }, 'dead onion'],
    [{ near: '48.8,2.3' }, 'berlin tokyo onion dead'],
    [{ near: 'wydm', sort: 'monitors' }, 'tokyo berlin onion dead'],
    [{ nips: '1,50' }, 'berlin'],
    [{ network: 'tor' }, 'onion'],
    [{ software: 'STRFRY' }, 'berlin'],
    [{ country: 'jp,fr' }, 'tokyo'],
    [{ search: '%' }, 'onion'],
    [{ search: "'; --" }, ''],
    [{ online: 'false' }, 'dead'],
    [{ free: 'true', writable: 'true' }, 'berlin'],
    [{ free: 'false', writable: 'false' }, 'tokyo'],
    [{ max_rtt: '90' }, 'tokyo berlin'],
  ]
  for (const [query, names] of cases) {
    const { relays } = await find(query)
    expect([query, relays.map((relay) => /-(\w+)/.exec(relay.url)[1]).join(' ')]).toEqual([query, names])
  }
  expect(await find({ offset: '9' })).toEqual({ relays: [], total: 4 })
})

test('with nothing deciding any more, an old "online" becomes unknown', async () => {
  const { sql, hear, state, find } = await setUp()
  await hear(report(a, url))
  await sql`update relay_states set valid_until = valid_until - ${3 * HOUR}`
  expect(await state()).toMatchObject({ online: null, rtt: { open: null } })
  expect((await find({ online: 'true' })).total).toBe(0)
})

test('a policy is checked, stored, and in force when the call returns', async () => {
  const { hear, state, answers } = await setUp()
  await hear([report(a, url, runs('one')), report(b, url, runs('one')), report(c, url, runs('two'))])
  await expect(answers.setPolicy({ weights: { recency: 0.9 } })).rejects.toThrow('must sum to 1')
  await expect(answers.setPolicy({ quorum: 1.5 })).rejects.toThrow('quorum: write a number from 0 to 1')
  await expect(answers.setPolicy({ qorum: 0.9 })).rejects.toThrow('qorum')
  expect((await state()).software).toBe('one')
  await answers.setPolicy({ quorum: 0.9 })
  expect((await state()).software).toBe(null)
  expect(await answers.policy()).toMatchObject({ quorum: 0.9, labelQuorum: 0.4 })
})

test('a report has uptime and a bounded history from our own checks', async () => {
  const { sql, answers } = await setUp()
  await expect(answers.relayReport({ url, days: 7 })).rejects.toMatchObject({ code: 'not-found' })
  for (let n = 240; n > 0; n--) await storeCheck(sql, url, { checkedAt: now() - n * 600, online: n > 60 })
  const { relay, uptime, history } = relayReportSchema.parse(await answers.relayReport({ url, days: 7 }))
  expect(relay.online).toBe(false)
  expect(uptime).toBeCloseTo(0.75, 2)
  expect([history.length, history.reduce((sum, { checks }) => sum + checks, 0)]).toEqual([200, 240])
  await storeCheck(sql, url, { nip11: { supported_nips: [50] } })
  expect((await answers.relayReport({ url, days: 1 })).relay).toMatchObject({ online: true, monitors: 1, nips: [50] })
  expect(history[0]).toMatchObject({ online: true, uptime: 1, rtt: { open: 30 } })
})

test.each([
  ['the monitor', 'last_report'],
  ['our listening', 'heard_at'],
])('after a break in %s, lapsed reports say offline only once a whole round is heard', async (_, column) => {
  const { sql, hear, state } = await setUp()
  await hear([report(a, url, { age: 3 * HOUR }), report(a, relayUrl(1), { age: 60 })])
  await sql`update monitors set run_since = 0, ${sql(column)} = ${now() - 1.5 * HOUR}`
  await hear(report(a, relayUrl(2)))
  expect((await state()).online).toBe(null)

  await sql`update monitors set run_since = run_since - ${1.5 * HOUR}`
  await hear(report(a, relayUrl(3)))
  expect((await state()).online).toBe(false)
})

test('our own check of a relay that answered without opening is no vote for offline', async () => {
  const { sql, state } = await setUp()
  await storeCheck(sql, url, { rtt: { open: null, read: null, write: null }, requirements: { payment: true } })
  expect(await state()).toMatchObject({ online: null, requirements: { payment: true } })
})

test('a relay that we could not open is not recommended, and is checked again once another monitor opens it', async () => {
  const { sql, hear, state, find } = await setUp()
  const both = (of, fields) => [a, b].map((key) => report(key, of, fields))
  for (const age of [DAY, 600]) await storeCheck(sql, url, { online: false, checkedAt: now() - age })
  await sql`update relays set next_check_at = ${now() + DAY}`
  await hear([...both(url, { age: DAY + 60, open: 5 }), ...both(relayUrl(1), { open: 900 })])
  expect((await state()).online).toBe(false)

  await hear(both(url, { open: 5 }))
  expect((await state()).online).toBe(true)
  for (const sort of ['support', 'rtt']) expect((await find({ sort })).relays).toMatchObject([{}, { url }])
  expect(await sql`select next_check_at - checked_at as wait from relays`).toEqual([{ wait: HOUR }])
})

test('our own checks list a relay that was never online, with the cause, and answer readable and min_uptime', async () => {
  const { sql, hear, find } = await setUp({ network: { deny_hosts: ['relay-denied.example.com'] } })
  const cause = 'connection refused'
  await storeCheck(sql, relayUrl('never'), { online: false, errors: { open: cause } })
  await storeCheck(sql, relayUrl('denied'), { online: null })
  await storeCheck(sql, `${url}alias`, {}, true)
  await storeCheck(sql, relayUrl('closed'), { readable: false })
  for (const hours of [4, 3, 2, 1]) {
    await storeCheck(sql, relayUrl('shaky'), { checkedAt: now() - hours * HOUR, online: hours !== 3 })
  }
  await hear(report(a, relayUrl('theirs'), { tags: [['rtt-read', '9']] }))
  const names = async (query) =>
    (await find({ ...query, sort: 'url' })).relays.map((relay) => /-(\w+)/.exec(relay.url)[1]).join(' ')
  const queries = [{}, { readable: 'true' }, { readable: 'false' }, { min_uptime: '0.7' }, { min_uptime: '99.9%' }]
  expect(await Promise.all(queries.map(names))).toEqual([
    'closed never shaky theirs',
    'shaky theirs',
    'closed',
    'closed shaky',
    'closed',
  ])
  expect((await find({ online: 'false' })).relays).toMatchObject([{ cause, lastSeen: 0, uptime: 0 }])
  expect(() => find({ min_uptime: '99' })).toThrow('such as 99%')

  await sql`delete from relays`
  await hear()
  expect(await names({})).toBe('theirs')
})

test('while a home relay stays dead, the log names living ones, once in six hours', async () => {
  const { context, sql, hear } = await setUp({ nostr: { relays: [url, relayUrl('home')] } })
  for (const name of ['home', 'good']) await storeCheck(sql, relayUrl(name))
  await storeCheck(sql, relayUrl('paid'), { requirements: { payment: true } })
  await hear()
  const advice = new HomeAdvice(context, () => [{ url, connected: false }])
  const said = []
  for (const later of [0, 30, 60, HOUR, 7 * HOUR]) {
    await advice.consider(now() + later)
    said.push(context.logs.filter(({ msg }) => msg.endsWith(`nostr.relays: ${relayUrl('good')}`)).length)
  }
  expect(said).toEqual([0, 0, 1, 1, 2])
})
