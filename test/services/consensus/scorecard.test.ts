import fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { Scorecard } from '../../../src/services/consensus/scorecard.js'
import { recordNeeded, recordsOf, surplusOf } from '../../../src/services/consensus/standing.js'
import { punctuality, withTime } from '../../../src/services/consensus/timeliness.js'
import { evidence, HOUR, NOW, said, several, voter } from './evidence.js'

function scorecard(relays) {
  const card = new Scorecard(NOW)
  for (const reports of relays) card.add(evidence(reports))
  return card
}

test('the worked example of docs/consensus.md', () => {
  const [a, b, c] = several(3, () => voter())
  const relays = [100, 200, 300, 400].map((open, n) => [
    ...[a, b].map((who) => said(who, { open, earlier: [HOUR], tags: [['s', 'strfry']] })),
    ...(n < 3
      ? [said(c, { open: open + 250, earlier: [2.5 * HOUR], tags: [['s', n === 0 ? 'khatru' : 'strfry']] })]
      : []),
  ])
  expect(scorecard(relays).scoresOf(c)).toMatchObject({
    coverage: 0.75,
    consistency: 0.9,
    timeliness: 0.5,
    reliability: 0.75,
  })
})

test('coverage counts live relays only, and none that only newcomers know', () => {
  const [a, b] = several(2, () => voter())
  const flooder = voter({ standing: 'newcomer' })
  const card = scorecard([
    [said(a), said(b)],
    [said(a)],
    [said(a, { open: null })],
    ...several(9, () => [said(flooder)]),
  ])
  expect([a, b, flooder].map((who) => card.scoresOf(who).coverage)).toEqual([1, 0.5, 0])
})

test('a far or slow monitor is as consistent as a near one, and one that makes things up is not', () => {
  const near = several(3, () => voter())
  const [far, slow, flat, denier] = several(4, () => voter({ standing: 'newcomer' }))
  const card = scorecard(
    [20, 45, 90, 150, 300, 700, 1200].map((open) => [
      ...near.map((who, n) => said(who, { open: open + 3 * n })),
      said(far, { open: open + 400 }),
      said(slow, { open: open * 4 }),
      said(flat, { open: 1 }),
      said(denier, { open: null }),
    ]),
  )
  const consistency = (who) => card.scoresOf(who).consistency
  expect([near[0], far, slow, denier].map(consistency)).toEqual([1, 1, 1, 0])
  expect(consistency(flat)).toBeLessThan(0.9)
})

test('fifty new keys do not make honest monitors look inconsistent', () => {
  const honest = several(3, () => voter())
  const keys = several(50, () => voter({ standing: 'newcomer' }))
  const card = scorecard(
    several(4, () => [...honest.map((who) => said(who)), ...keys.map((who) => said(who, { open: null }))]),
  )
  expect([card.scoresOf(honest[0]).consistency, card.scoresOf(keys[0]).consistency]).toEqual([1, 0])
})

test('a lone first report is too little to judge', () => {
  const lone = voter()
  expect(scorecard([[said(lone)]]).scoresOf(lone)).toMatchObject({
    coverage: 1,
    consistency: null,
    timeliness: null,
    reliability: null,
  })
})

describe('timeliness', () => {
  const judge = (ages: number[], absences = []) =>
    punctuality(
      ages.reduce((times, age) => withTime(times, NOW - age, HOUR), []),
      HOUR,
      absences,
      NOW,
    )

  test.each([
    ['hourly reports', [0, HOUR, 2 * HOUR + 300], 1],
    ['far more than declared', several(600, (n) => n * 60), 1],
    ['a report every five hours', [0, 5 * HOUR], 0.25],
    ['one burst, just now', several(50, (n) => n), undefined],
    ['one burst, hours ago', [3 * HOUR], 0],
  ])('%s', (_, ages, expected) => {
    expect(judge(ages)).toBe(expected)
  })

  test('a monitor that is always busy but seldom returns to a relay is late', () => {
    const busy = voter()
    const relays = several(10, (n) => [said(busy, { age: n * 600, earlier: [n * 600 + 10 * HOUR] })])
    expect(scorecard(relays).scoresOf(busy).timeliness).toBeLessThan(0.15)
  })

  test('on a new bot, old reports on relays that may be dead are not held against it, unless it has stopped', () => {
    const [punctual, stopped] = [voter({ runSince: NOW }), voter({ runSince: NOW, lastReport: NOW - 99 * HOUR })]
    const card = scorecard([
      [said(punctual), said(stopped, { age: 99 * HOUR })],
      [said(punctual, { age: 200 * HOUR })],
      [said(punctual, { age: 200 * HOUR }), said(voter())],
    ])
    expect([punctual, stopped].map((who) => card.scoresOf(who).timeliness)).toEqual([null, 0])
  })

  test('our own absence is not held against it', () => {
    expect(judge([0, HOUR, 50 * HOUR], [{ since: NOW - 49 * HOUR, until: NOW - HOUR }])).toBe(1)
  })

  test('the dates kept do not depend on the order of arrival', () => {
    const keep = (times) => times.reduce((kept, time) => withTime(kept, time, HOUR), [])
    fc.assert(
      fc.property(fc.array(fc.nat(20 * HOUR), { maxLength: 60, size: 'max' }), (times) => {
        expect(keep(times)).toEqual(keep(times.toSorted((a, b) => a - b)))
      }),
      { seed: 12 },
    )
  })
})

describe('standing', () => {
  const established = (entries) => {
    const records = recordsOf(
      entries.map(([who]) => who),
      new Map(entries.map(([who, shown]) => [who.pubkey, shown])),
      NOW,
    )
    return [...records.values()].map((record) => record >= recordNeeded(records, NOW))
  }

  test('time watched cannot be made up for by breadth or dates', () => {
    expect(
      established([
        [voter({ watched: 24 * HOUR }), 10],
        [voter(), 200_000],
      ]),
    ).toEqual([true, false])
  })

  test('on a new bot, what a monitor has to show decides', () => {
    expect(
      established([
        [voter(), 900],
        [voter(), 500],
        [voter(), 3],
      ]),
    ).toEqual([true, true, false])
  })

  test('on a new bot, a monitor that has stopped has nothing to show', () => {
    expect(
      established([
        [voter({ lastReport: NOW - 480 * HOUR }), 9000],
        [voter(), 500],
      ]),
    ).toEqual([false, true])
  })

  test('room is made at the cost of the weakest record, then of the idlest newcomer', () => {
    const [own, veteran] = [voter({ own: true }), voter({ relayCount: 900, lastReport: 0 })]
    const [weak, idle, busy] = [0, 9, 0].map((age) =>
      voter({ standing: 'newcomer', relayCount: 50, lastReport: NOW - age }),
    )
    const records = new Map([own, weak, busy, idle, veteran].map((who, record) => [who, record]))
    const surplus = (monitors, newcomerReports) => surplusOf(records, { monitors, newcomerReports }, (who) => !who.own)
    expect([surplus(10, 1000), surplus(5, 1000), surplus(5, 100)]).toEqual([[], [weak], [weak, idle]])
  })

  test('a week is always enough, and a monitor that has gone sets no bar', () => {
    expect(
      established([
        [voter({ watched: 9000 * HOUR }), 1],
        [voter({ watched: 168 * HOUR }), 1],
      ]),
    ).toEqual([true, true])
    expect(
      established([
        [voter({ watched: 9000 * HOUR, lastReport: 0 }), 1],
        [voter(), 1],
      ]),
    ).toEqual([true, true])
  })
})
