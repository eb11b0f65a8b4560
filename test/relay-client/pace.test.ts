import { expect, test } from 'vitest'
import { meaningOf } from '../../src/relay-client/publish/meaning.js'
import { Pace } from '../../src/relay-client/publish/pace.js'

/** An hour of sending as the pace allows to a relay that takes `limitAt(time)` events in any minute. */
function simulate(limitAt: (at: number) => number) {
  const pace = new Pace()
  const taken: number[] = []
  let [refused, inARow, mostInARow] = [0, 0, 0]
  for (let at = 0; at < 3_600_000 && taken.length < 20_000; at += 10 + pace.waitMs(at)) {
    pace.sent(at)
    if ((taken.at(-limitAt(at)) ?? -Infinity) <= at - 60_000) {
      taken.push(at)
      inARow = 0
      pace.accepted(at)
    } else {
      refused++
      mostInARow = Math.max(mostInARow, ++inARow)
      pace.refused(at, at + 5)
    }
  }
  return { taken: taken.length, refused, mostInARow, pace }
}

test.each([6, 8, 24, 240])('uses most of a limit of %i a minute, and is seldom refused', (limit) => {
  const { taken, refused, mostInARow } = simulate(() => limit)
  expect(mostInARow).toBeLessThan(9)
  expect(taken).toBeGreaterThan(limit * 60 * 0.7)
  expect(refused).toBeLessThan(Math.max(400, taken * 0.15))
})

test('returns to full speed when the limit is lifted', () => {
  expect(simulate((at) => (at < 600_000 ? 24 : 1e6)).pace.isLimited).toBe(false)
})

test.each([
  [true, '', 'accepted'],
  [false, 'duplicate: have it', 'accepted'],
  [false, 'mute: no one was listening', 'accepted'],
  [false, 'rate-limited: slow down', 'slow-down'],
  [false, 'blocked: you are noting too much', 'slow-down'],
  [false, 'banned: too many rate-limit violations, try again later', 'slow-down'],
  [false, 'blocked: your key is banned', 'permanent'],
  [false, 'ERROR: auth-required: log in', 'log-in'],
  [false, 'restricted: members only', 'log-in'],
  [false, 'error: could not connect to the database', 'passing'],
  [false, 'invalid: too many tags', 'permanent'],
  [false, 'pow: 3 is less than 20', 'permanent'],
  [false, 'replaced: have newer event', 'permanent'],
  [false, 'no', 'unclear'],
])('OK %s "%s" means %s', (accepted, reason, meaning) => {
  expect(meaningOf(accepted, reason)).toBe(meaning)
})
