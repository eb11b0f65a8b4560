import { hash } from 'node:crypto'
import fc from 'fast-check'
import { expect, test } from 'vitest'
import { condense, subtract, unite } from '../../../src/nostr/spans.js'
import { planPage } from '../../../src/relay-client/read/page-plan.js'
import { IdSet } from '../../../src/services/synchronizer/id-set.js'
import { applyFindings, dueSpans, findingsOf, reportedGaps } from '../../../src/services/synchronizer/ledger.js'

const seeded = { seed: 9, numRuns: 300 }
const span = fc.tuple(fc.nat(60), fc.nat(12)).map(([since, length]) => ({ since, until: since + length }))
const spans = fc.array(span, { maxLength: 6 })
const has = (list, second) => list.some(({ since, until }) => since <= second && second <= until)
const SECONDS = Array.from({ length: 80 }, (_, second) => second)
const where = (test) => SECONDS.filter(test)
const secondsOf = (list) => list.flatMap(({ since, until }) => SECONDS.slice(since, until + 1))

test('spans behave as sets of seconds, and condensing loses none', () => {
  fc.assert(
    fc.property(spans, spans, (a, b) => {
      expect(secondsOf(subtract(unite(a), b))).toEqual(where((second) => has(a, second) && !has(b, second)))
      const few = condense(a, 2, () => false)
      expect(few.length).toBeLessThanOrEqual(2)
      expect(subtract(a, few)).toEqual([])
    }),
    seeded,
  )
})

test('after any run of syncs each second asked for is covered or in a gap, never both, and never covered unread', () => {
  const sync = fc.record({ asked: span, covered: spans, missed: spans })
  fc.assert(
    fc.property(fc.array(sync, { maxLength: 5 }), (syncs) => {
      let coverage = { covered: [], gaps: [] }
      const whole = new Set()
      for (const { asked, covered, missed } of syncs) {
        const findings = findingsOf(
          [asked],
          covered,
          missed.map((gap, at) => ({ ...gap, reason: `${at}` })),
        )
        expect(secondsOf(reportedGaps(findings))).toEqual(
          secondsOf([asked]).filter((at) => !has(covered, at) || has(missed, at)),
        )
        coverage = applyFindings(coverage, findings, 65, 900)
        for (const second of secondsOf([asked]).filter((at) => at <= 65)) {
          if (has(missed, second)) whole.delete(second)
          else if (has(covered, second)) whole.add(second)
        }
      }
      expect(secondsOf(coverage.covered)).toEqual(where((second) => whole.has(second)))
      expect(secondsOf(coverage.gaps)).toEqual(
        where(
          (at) =>
            at <= 65 &&
            !whole.has(at) &&
            has(
              syncs.map(({ asked }) => asked),
              at,
            ),
        ),
      )
    }),
    seeded,
  )
})

test('the loop reads what is uncovered or due, and looks back from where it stopped', () => {
  const gaps = [
    { since: 10, until: 19, retryAt: 1001 },
    { since: 30, until: 39, retryAt: 1000 },
  ]
  const known = [
    { filter: { kinds: [1] }, covered: [{ since: 20, until: 29 }], gaps },
    { filter: {}, covered: [{ since: 40, until: 500 }], gaps: [] },
    { filter: { kinds: [7] }, covered: [{ since: 0, until: 1000 }], gaps: [] },
  ]
  const due = dueSpans(known, { selection: { kinds: [1] }, wanted: { since: 5, until: 1000 }, lookback: 100, at: 1000 })
  expect(due.map(Object.values)).toEqual([
    [400, 1000],
    [30, 39],
    [5, 9],
  ])
})

test.each([
  [[], 'plain', [], undefined],
  [[], 'more', [[10, 20]], undefined],
  [[18, 15], 'finish', [], undefined],
  [[18, 15], 'plain', [[10, 15]], undefined],
  [[18, 15], 'broken', [[10, 15]], undefined],
  [[18, 9], 'plain', [], undefined],
  [[15, 15], 'plain', [[10, 14]], 15],
  [[15, 15], 'broken', [[10, 20]], undefined],
  [[21, 20], 'plain', [[10, 19]], 20],
  [
    [12, 18],
    'plain',
    [
      [10, 12],
      [18, 20],
    ],
    undefined,
  ],
  [
    [12, 18, 11],
    'plain',
    [
      [10, 14],
      [15, 20],
    ],
    undefined,
  ],
])('a page of 10 to 20 with times %j that ends %s leaves %j', (times, end, rest, crowded) => {
  const plan = planPage({ since: 10, until: 20 }, { times, end }, true)
  expect([plan.rest.map(Object.values), plan.crowded]).toEqual([rest, crowded])
})

test('an id set counts each id once and digests those that were confirmed', async () => {
  const ids = Array.from({ length: 6000 }, (_, at) =>
    at % 2 ? hash('sha256', `${at}`) : at.toString(16).padStart(64, '0'),
  )
  const set = new IdSet()
  expect([...ids, ...ids.slice(0, 9)].filter((id) => !set.claim(id, 5000))).toEqual(ids.slice(5000))
  for (const id of [...ids.slice(0, 4000), ids[0]]) set.confirm(id)
  expect([set.confirmed, await set.digest()]).toEqual([4000, hash('sha256', ids.slice(0, 4000).sort().join(''))])
})
