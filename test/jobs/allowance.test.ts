import { expect, test } from 'vitest'
import { Allowance } from '../../src/jobs/allowance.js'

test('each key has its own allowance, which comes back after a minute', () => {
  let ms = 0
  const allowance = new Allowance(() => ms)
  expect(['a', 'a', 'a', 'b'].map((key) => allowance.take(key, 2))).toEqual([true, true, false, true])
  ms = 59_999
  expect(allowance.take('a', 2)).toBe(false)
  ms = 60_000
  expect(allowance.take('a', 2)).toBe(true)
})

test('a shared use counts once, and only if it was allowed', () => {
  const allowance = new Allowance(() => 0)
  expect(['x', 'x', 'y', 'y', 'x'].map((shared) => allowance.take('a', 1, shared))).toEqual([
    true,
    true,
    false,
    false,
    true,
  ])
})
