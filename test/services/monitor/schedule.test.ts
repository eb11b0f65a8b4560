import fc from 'fast-check'
import { expect, test } from 'vitest'
import { DAY, HOUR } from '../../../src/runtime/clock.js'
import { nextCheckAt, parallelChecks } from '../../../src/services/monitor/schedule.js'

const TIMING = { interval: HOUR, selection: { min_age_since_check: HOUR } }
const START = 1_000_000

function delayOf(outcome, chance = 0, timing = TIMING) {
  const full = {
    checkedAt: START,
    dueAt: START,
    online: true,
    alias: false,
    turnedAway: false,
    offlineSince: null,
    undecidedAt: null,
    isOutage: false,
    ...outcome,
  }
  return nextCheckAt(full, timing, chance) - full.checkedAt
}

test('relays found together are spread over the interval, and then keep their place', () => {
  expect([0, 0.5, 1].map((chance) => delayOf({ dueAt: 0 }, chance))).toEqual([HOUR, 1.5 * HOUR, 2 * HOUR])
  expect(delayOf({ dueAt: START - 5 }, 0.7)).toBe(HOUR)
})

test('a dead relay backs off to a week, and is back to normal once it answers', () => {
  const hours = []
  for (let checkedAt = START; hours.length < 11; checkedAt += hours.at(-1) * HOUR) {
    hours.push(delayOf({ checkedAt, dueAt: checkedAt, online: false, offlineSince: START }) / HOUR)
  }
  expect(hours).toEqual([1, 1, 2, 4, 8, 16, 32, 64, 128, 168, 168])
  expect(delayOf({ offlineSince: START - 9 * DAY })).toBe(HOUR)
})

test('one that has lived is checked as often as ever for a week', () => {
  const after = (days) => delayOf({ online: false, wasEverOnline: true, offlineSince: START - days * DAY })
  expect([6, 8].map(after)).toEqual([HOUR, 7 * DAY])
})

test('no verdict is tried again soon, unless we were turned away', () => {
  expect(delayOf({ online: null })).toBe(300)
  expect(delayOf({ online: null, turnedAway: true })).toBe(HOUR)
  expect(delayOf({ online: null, turnedAway: true, retryAfter: DAY })).toBe(DAY)
})

test('no verdict time after time backs off to a day, but not in an outage of ours', () => {
  const after = (gap, fields = {}) => delayOf({ online: null, undecidedAt: START - gap, ...fields })
  expect([10, 300, 600, DAY].map((gap) => after(gap))).toEqual([300, 600, 1200, DAY])
  expect(after(DAY, { isOutage: true })).toBe(300)
  expect(after(DAY, { dueAt: START - DAY + 300 })).toBe(600)
})

test('a verdict stands for at least min_age_since_check and at most a week', () => {
  const past = fc.integer({ min: 0, max: START })
  const outcome = fc.record({ online: fc.boolean(), alias: fc.boolean(), dueAt: past, offlineSince: fc.option(past) })
  const spans = [fc.integer({ min: 60, max: DAY }), fc.nat(3 * DAY)]
  fc.assert(
    fc.property(outcome, fc.nat(100), ...spans, (given, percent, interval, minAge) => {
      const delay = delayOf(given, percent / 100, { interval, selection: { min_age_since_check: minAge } })
      return delay > 0 && delay >= minAge && delay <= 7 * DAY
    }),
    { seed: 1, numRuns: 3000 },
  )
})

test('few open files mean few checks at once, and never none', () => {
  expect([Infinity, 20_000, 1024, 128, 64].map((files) => parallelChecks(1000, files))).toEqual([
    1000, 1000, 384, 14, 1,
  ])
})
