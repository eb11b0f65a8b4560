import fc from 'fast-check'
import { expect, test } from 'vitest'
import { chancesOf, cover } from '../../../src/services/relay-plan/cover.js'

const mapOf = (object) => new Map(Object.entries(object))
const peopleOf = (object) => new Map(Object.entries(object).map(([name, chances]) => [name, mapOf(chances)]))

test('a relay on which events were seen outranks a listed one that had none, and a dead one has no chance', () => {
  const known = { sampled: 9, seen: mapOf({ used: 8, dead: 9 }), listed: ['stale', 'unchecked', 'dead'] }
  const chances = chancesOf(known, mapOf({ used: true, stale: true, dead: false }))
  expect([...chances].sort((a, b) => b[1] - a[1]).map(([url]) => url)).toEqual(['used', 'stale', 'unchecked'])
})

test('reaching another person comes before asking twice for those who are reached', () => {
  const twice = { big: 0.9, mirror: 0.8 }
  const people = peopleOf({ a: twice, b: twice, c: twice, d: { small: 0.5 } })
  expect(cover(people, 2, 2)).toEqual({
    relays: [
      { url: 'big', authors: ['a', 'b', 'c'] },
      { url: 'small', authors: ['d'] },
    ],
    uncovered: [],
  })
})

test('a plan keeps its bounds, accounts for everyone, and leaves nobody out while it has room', () => {
  const chances = fc.dictionary(fc.constantFrom(...'rstuvwxyz'), fc.double({ min: 0.01, max: 0.99, noNaN: true }))
  const bound = fc.integer({ min: 1, max: 9 })
  const property = fc.property(fc.array(chances, { maxLength: 20 }), bound, bound, (rows, maxRelays, perAuthor) => {
    const people = peopleOf({ ...rows })
    const { relays, uncovered } = cover(people, maxRelays, perAuthor)
    expect(relays.length).toBeLessThanOrEqual(maxRelays)
    for (const [author, known] of people) {
      const asked = relays.filter(({ authors }) => authors.includes(author))
      expect(asked.length).toBeLessThanOrEqual(perAuthor)
      expect(asked.every(({ url }) => known.has(url))).toBe(true)
      expect(uncovered.includes(author)).toBe(asked.length === 0)
      if (asked.length === 0 && relays.length < maxRelays) expect(known.size).toBe(0)
    }
  })
  fc.assert(property, { seed: 15, numRuns: 300 })
})
