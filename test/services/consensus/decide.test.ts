import fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { decide } from '../../../src/services/consensus/decide.js'
import { DEFAULT_POLICY } from '../../../src/shapes/policy.js'
import { relayStateSchema } from '../../../src/shapes/relay-state.js'
import { evidence, HOUR, NOW, said, several, voter } from './evidence.js'

const stateOf = (reports, policy = {}, failedCheck?) =>
  decide(evidence(reports, failedCheck), { ...DEFAULT_POLICY, ...policy }, NOW).state
const runs = (software: string, fields = {}, who = voter()) => said(who, { tags: [['s', software]], ...fields })
const newcomer = () => voter({ standing: 'newcomer', reliability: 1 })

describe('online', () => {
  test.each([
    ['a fresh report with rtt-open', [said(voter())], true],
    ['a fresh report without it', [said(voter(), { open: null })], false],
    ['the same from a monitor that never opens', [said(voter({ checks: ['nip11'] }), { open: null })], null],
    ['an old report from a monitor that went on with other relays', [said(voter(), { age: 3 * HOUR })], false],
    [
      'an old report from a monitor that stopped',
      [said(voter({ lastReport: NOW - 3 * HOUR }), { age: 3 * HOUR })],
      null,
    ],
    [
      'an old report from a monitor that is just back',
      [said(voter({ runSince: NOW - HOUR }), { age: 4 * HOUR })],
      null,
    ],
    ['an old report of ours, with no failed check', [said(voter({ own: true }), { age: 3 * HOUR })], null],
    ['an even split', [said(voter()), said(voter(), { open: null })], null],
  ])('%s gives %s', (_, reports, online) => {
    expect(stateOf(reports).online).toBe(online)
  })

  test('our own failed check replaces our older report', () => {
    const own = voter({ own: true })
    const reports = [said(own, { age: 60 })]
    expect(stateOf(reports, {}, { voter: own, at: NOW })).toMatchObject({
      online: false,
      monitors: 1,
      rtt: { open: null },
    })
  })

  const own = voter({ own: true })
  const failed = (age, firstAge = age) => ({ voter: own, at: NOW - age, since: NOW - firstAge })
  const others = (count, fields) => several(count, () => said(voter(), fields))
  test.each([
    ['our failure outweighs older openings', others(4, { age: 600 }), failed(60), false],
    ['our opening outweighs days of silence', [said(own), ...others(4, { age: 72 * HOUR })], undefined, true],
    ['our opening outweighs older failures', [said(own), ...others(4, { age: 60, open: null })], undefined, true],
    ['newer failures outvote our opening', [said(own, { age: 600 }), ...others(2, { open: null })], undefined, false],
    ['one newer failure does not', [said(own, { age: 600 }), ...others(1, { open: null })], undefined, true],
    ['others who opened it since our failure win', others(2, {}), failed(60), true],
    ['they still do after our next failure', others(2, { age: 600 }), failed(60, HOUR), true],
    ['so does the only other monitor', others(1, {}), failed(60), true],
    ['one of several does not', [...others(1, {}), ...others(2, { age: 600 })], failed(60), false],
    ['nor do two, where more find it down', [...others(2, {}), ...others(3, { open: null })], failed(60), false],
    ['two openings outweigh older silence', [...others(2, {}), ...others(9, { age: 72 * HOUR })], undefined, true],
  ])('%s', (_, reports, failedCheck, online) => {
    expect(stateOf(reports, {}, failedCheck).online).toBe(online)
  })

  test('one huge frequency keeps no dead relay alive', () => {
    const lazy = voter({ frequency: 10 ** 9, lastReport: NOW - 30 * HOUR })
    expect(stateOf([said(lazy, { age: 30 * HOUR })]).online).toBe(null)
    const others = several(2, () => said(voter(), { age: 10 * HOUR }))
    expect(stateOf([said(lazy, { age: 10 * HOUR }), ...others]).online).toBe(false)
  })
})

describe('fifty new keys', () => {
  const honest = several(3, () =>
    said(voter(), {
      age: HOUR,
      tags: [
        ['s', 'strfry'],
        ['N', '1'],
      ],
    }),
  )

  test('change no value, and add none', () => {
    const lies = [
      ['s', 'fake'],
      ['N', '99'],
      ['l', 'spam', 'topic'],
      ['R', 'payment'],
      ['l', 'AQ', 'countryCode'],
    ]
    const state = stateOf([...honest, ...several(50, () => said(newcomer(), { open: 1, tags: lies }))])
    expect(state).toMatchObject({ online: true, software: 'strfry', nips: [1], rtt: { open: 100 }, country: null })
    expect([state.labels, state.requirements]).toEqual([{}, {}])
    expect(state.support.software).toBe(0.857)
  })

  test('neither kill a live relay nor raise a dead one', () => {
    expect(stateOf([...honest, ...several(50, () => said(newcomer(), { open: null }))]).online).toBe(true)
    const silent = several(3, () => said(voter(), { age: 100 * HOUR }))
    expect(stateOf([...silent, ...several(50, () => said(newcomer()))]).online).toBe(false)
  })

  test('are heard where nobody else reports, unless they are untrusted', () => {
    expect(stateOf([said(newcomer())])).toMatchObject({ online: true, support: { online: 1 } })
    expect(stateOf([said(voter({ standing: 'untrusted' }))])).toMatchObject({ online: null, monitors: 0, lastSeen: 0 })
  })
})

describe('each field of the policy changes the outcome', () => {
  test('quorum', () => {
    const reports = [runs('a'), runs('a'), runs('b')]
    expect(stateOf(reports)).toMatchObject({ software: 'a', support: { software: 0.667 } })
    expect(stateOf(reports, { quorum: 0.7 }).software).toBe(null)
  })

  test('labelQuorum', () => {
    const reports = several(5, (n) => said(voter(), { tags: n < 2 ? [['l', 'cats', 'topic']] : [] }))
    expect(stateOf(reports)).toMatchObject({
      labels: { topic: ['cats'] },
      support: { labels: { topic: { cats: 0.4 } } },
    })
    expect(stateOf(reports, { labelQuorum: 0.5 }).labels).toEqual({})
  })

  test('madScale', () => {
    const reports = [90, 100, 110, 120, 580].map((open) => said(voter(), { open }))
    expect(stateOf(reports)).toMatchObject({ rtt: { open: 105 }, support: { rtt: { open: 0.8 } } })
    expect(stateOf(reports, { madScale: 50 }).rtt.open).toBe(200)
  })

  test('weights', () => {
    const reports = [runs('recent', {}, voter({ reliability: 0.3 })), runs('reliable', { age: 2 * HOUR })]
    expect(stateOf(reports, { weights: { recency: 1, reliability: 0 } }).software).toBe('recent')
    expect(stateOf(reports, { weights: { recency: 0, reliability: 1 } }).software).toBe('reliable')
  })
})

test('a MAD of zero drops the outlier and keeps the near miss', () => {
  const state = stateOf([100, 100, 100, 104, 9000].map((open) => said(voter(), { open })))
  expect(state).toMatchObject({ rtt: { open: 101 }, support: { rtt: { open: 0.8 } } })
})

test('a place is as exact as a quorum agrees', () => {
  expect(stateOf(['u33db2', 'u33e00', 'gcpvj0'].map((g) => said(voter(), { tags: [['g', g]] }))).geohash).toBe('u33')
})

test('any reports give a well-formed state, whatever their order', () => {
  const one = fc.record({
    standing: fc.constantFrom('established', 'newcomer', 'untrusted'),
    reliability: fc.option(fc.nat(10).map((n) => n / 10)),
    age: fc.nat(50 * HOUR),
    open: fc.option(fc.nat(2000)),
    tags: fc.subarray([
      ['s', 'a'],
      ['s', 'b'],
      ['N', '1'],
      ['R', 'auth'],
      ['l', 'x', 'constructor'],
      ['g', 'u3'],
    ]),
  })
  fc.assert(
    fc.property(fc.array(one), (cases) => {
      const reports = cases.map(({ standing, reliability, ...rest }) => said(voter({ standing, reliability }), rest))
      const { support: _, rtt: __, ...values } = relayStateSchema.parse(stateOf(reports))
      expect(stateOf(reports.toReversed())).toMatchObject(values)
    }),
    { seed: 30166, numRuns: 300 },
  )
})
