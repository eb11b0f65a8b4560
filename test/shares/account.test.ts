import fc from 'fast-check'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { Budget } from '../../src/shares/budget.js'
import { LimitMet } from '../../src/shares/limit.js'
import { Line } from '../../src/shares/line.js'
import { Memory } from '../../src/shares/memory.js'
import { Precedence } from '../../src/shares/precedence.js'
import { TimeUsed } from '../../src/shares/time-used.js'

test('a refusal names the limit and the wait', () => {
  expect(new LimitMet('too much', 0.2)).toMatchObject({ message: 'too much; try again in 1 second', retryAfter: 1 })
  expect(new LimitMet('too much', 541)).toMatchObject({
    code: 'rate-limited',
    message: 'too much; try again in 10 minutes',
  })
})

describe('a budget', () => {
  test('counts amounts for each party, in a window from its first use', () => {
    let at = 0
    const budget = new Budget({ limit: 10 }, undefined, () => at)
    expect([6, 5, 4].map((amount) => budget.take('a', { amount }))).toEqual([true, false, true])
    at = 45_000
    expect([budget.take('a'), budget.take('b'), budget.waitSeconds('a')]).toEqual([false, true, 15])
    at = 60_000
    expect([budget.left('a'), budget.left('b')]).toEqual([10, 9])
  })

  test('leaves the rest to others when a draw has only a part, and counts a shared draw once', () => {
    const budget = new Budget({ limit: 4 })
    expect([1, 2, 3].map(() => budget.take('a', { part: 0.5 }))).toEqual([true, true, false])
    expect(['x', 'x', 'y', 'z', 'x'].map((sharedAs) => budget.take('a', { sharedAs }))).toEqual([
      true,
      true,
      true,
      false,
      true,
    ])
  })
})

test('time used counts half after 30 s', () => {
  let at = 0
  const time = new TimeUsed(() => at)
  time.charge('a', 800)
  at = 61_000
  expect([time.of('a'), time.of('b')]).toEqual([200, 0])
})

describe('a line', () => {
  function lineOf(plan, used = {}) {
    const time = new TimeUsed(() => 0)
    for (const [party, ms] of Object.entries(used)) time.charge(party, ms)
    const line = new Line({ what: 'queries', ...plan }, time)
    const started = []
    const ends = []
    const join = (party, signal?) =>
      line.run(party, () => new Promise((end) => started.push(party) && ends.push(end)), signal).catch((error) => error)
    const endOne = async () => {
      ends.shift()()
      await new Promise(setImmediate)
    }
    return { line, time, started, join, endOne }
  }

  test('lets whoever has used least go next, and charges the time', async () => {
    const { line, time, started, join, endOne } = lineOf({ places: 1 }, { heavy: 9e6, middling: 5e6 })
    for (const party of ['heavy', 'heavy', 'middling', 'fresh']) join(party)
    for (let count = 0; count < 4; count++) await endOne()
    expect(started).toEqual(['heavy', 'fresh', 'middling', 'heavy'])
    expect(time.of('fresh')).toBeGreaterThan(0)
    expect(line.isIdle).toBe(true)
  })

  test('keeps places from one party, and the last from heavy ones', () => {
    const { started, join } = lineOf({ places: 3, perParty: 1, heavyMs: 1000 }, { a: 2000, b: 2000, c: 2000 })
    for (const party of ['a', 'a', 'b', 'c', 'fresh']) join(party)
    expect(started).toEqual(['a', 'b', 'fresh'])
  })

  test('refuses the heaviest when too many wait, and forgets who gave up', async () => {
    const { line, started, join, endOne } = lineOf({ places: 1, mostWaiting: 2 }, { heavy: 9e6 })
    const leaving = new AbortController()
    const [, heavy, gone] = [join('first'), join('heavy'), join('gone', leaving.signal), join('fresh')]
    expect(await heavy).toMatchObject({ message: 'too many queries are waiting; try again in 20 seconds' })
    leaving.abort('closed')
    expect(await gone).toBe('closed')
    await endOne()
    await endOne()
    expect([started, line.isIdle]).toEqual([['first', 'fresh'], true])
  })
})

test('bulk work waits for the jobs of known customers, but for half of the time at most', async () => {
  vi.useFakeTimers()
  onTestFinished(() => void vi.useRealTimers())
  const precedence = new Precedence()
  for (const id of ['a', 'b']) precedence.begin(id)
  const { clear } = precedence
  precedence.end('a')
  expect(precedence.clear).toBeInstanceOf(Promise)
  precedence.end('b')
  expect([await clear, precedence.clear]).toEqual([undefined, undefined])

  let pausedMs = 0
  for (let ms = 0; ms < 60_000; ms += 10, vi.advanceTimersByTime(10)) {
    precedence.begin(`endless ${ms}`)
    if (precedence.clear) pausedMs += 10
  }
  expect(pausedMs / 60_000).toBeCloseTo(0.5, 1)
})

describe('memory', () => {
  test('leaves every holding a little when others have taken the rest', () => {
    const memory = new Memory({ assured: 10, perClient: 60, total: 100 })
    const first = memory.holding('a')
    first.grow(60)
    const asks = Object.entries({ a: 11, b: 40, c: 11, d: 10 })
    expect(asks.map(([party, bytes]) => memory.holding(party).grow(bytes))).toEqual([false, true, false, true])
    first.shrink()
    expect(memory.holding('c').grow(50)).toBe(true)
  })

  test('is taken back from who has stalled, then from who holds more than the asker would', () => {
    let at = 0
    const memory = new Memory({ assured: 0, perClient: 100, total: 100 }, undefined, () => at)
    const lost = vi.fn()
    const hold = (party, bytes) => memory.holding(party, () => lost(party)).grow(bytes)
    hold('stalled', 20)
    at = 3000
    expect([hold('large', 70), hold('c', 25), hold('greedy', 71), hold('d', 30)]).toEqual([true, true, false, true])
    expect(lost.mock.calls.flat()).toEqual(['stalled', 'large'])
    expect(memory.bytes).toBe(55)
  })

  test('never exceeds its total, and counts what its holdings do', () => {
    const steps = fc.array(fc.tuple(fc.nat(7), fc.integer({ min: -60, max: 60 })), { minLength: 30 })
    const holds = fc.property(steps, (changes) => {
      const memory = new Memory({ assured: 0, perClient: 70, total: 100 })
      const holdings = Array.from({ length: 8 }, (_, at) => memory.holding(`${at % 3}`, at % 2 ? () => {} : undefined))
      for (const [at, bytes] of changes) {
        if (bytes > 0) holdings[at].grow(bytes)
        else holdings[at].shrink(-bytes)
        expect(memory.bytes).toBe(holdings.reduce((sum, holding) => sum + holding.bytes, 0))
        expect(memory.bytes).toBeLessThanOrEqual(100)
      }
    })
    fc.assert(holds, { seed: 1 })
  })
})
