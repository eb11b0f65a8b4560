import fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { FollowGraph } from '../../../src/services/rank/follow-graph.js'
import { rankingOf, scoresOf } from '../../../src/services/rank/page-rank.js'
import { operatorsAmong } from '../../../src/services/rank/seeds.js'
import { NO_SPONSOR, sponsorsOf } from '../../../src/services/rank/sponsors.js'
import { hex } from '../../support/archive.js'

const names = (prefix, count) => Array.from({ length: count }, (_, at) => `${prefix} ${at}`)

const asStored = (tags) =>
  `[${tags.map((tag) => `[${tag.map((value) => JSON.stringify(value)).join(', ')}]`).join(', ')}]`

/** Adds lists outward from the seeds, as the computation does. */
function graphOf(seeds: string[], follows: Record<string, string[]>) {
  const graph = new FollowGraph(seeds.map(hex))
  const lists = new Map(Object.entries(follows).map(([name, list]) => [hex(name), list]))
  for (const key of graph.keys) {
    const tags = lists.get(key)?.map((name) => ['p', hex(name)])
    if (tags) graph.addList(key, asStored(tags))
  }
  return graph
}

function ranked(seeds, follows, most?) {
  const ranking = rankingOf(graphOf(seeds, follows), most)
  const rows = new Map(ranking.ranked.map(ranking.rowOf).map((row) => [row.pubkey, row]))
  return { size: rows.size, of: (name) => rows.get(hex(name)) }
}

const graphs = fc.array(fc.uniqueArray(fc.nat(11), { maxLength: 3 }), { minLength: 12, maxLength: 12 })
const fromArrays = (lists) => graphOf(['0', '1'], Object.fromEntries(lists.map((list, at) => [at, list.map(String)])))

test('scores are those of a walk that starts at a seed and stops at each step with a chance of 15%', () => {
  const check = (lists) => {
    const graph = fromArrays(lists)
    let walk = graph.keys.map((_, key) => (key < 2 ? 0.5 : 0))
    const expected = walk.map(() => 0)
    for (let step = 0; step < 150; step++) {
      const next = walk.map(() => 0)
      for (const [key, chance] of walk.entries()) {
        expected[key] += 0.15 * chance
        for (const target of graph.lists[key].targets) next[target] += (0.85 * chance) / graph.lists[key].length
      }
      walk = next
    }
    for (const [key, score] of scoresOf(graph).entries()) expect(score / expected[key]).toBeCloseTo(1, 1)
  }
  fc.assert(fc.property(graphs, check), { seed: 1, numRuns: 100 })
})

test("a key's sponsors are exactly those without which the seeds do not reach it", () => {
  const check = (lists) => {
    const graph = fromArrays(lists)
    const sponsors = sponsorsOf(graph)
    for (const removed of graph.keys.keys()) {
      const reached = new Set([0, 1].filter((seed) => seed !== removed))
      for (const from of reached) for (const to of graph.lists[from].targets) if (to !== removed) reached.add(to)
      const isBehind = (key) => sponsors[key] !== NO_SPONSOR && (sponsors[key] === removed || isBehind(sponsors[key]))
      for (const key of graph.keys.keys()) expect(isBehind(key)).toBe(key !== removed && !reached.has(key))
    }
  }
  fc.assert(fc.property(graphs, check), { seed: 1, numRuns: 200 })
})

describe('a ring', () => {
  const people = names('person', 20)
  const honest = { seed: people, ...Object.fromEntries(people.map((name) => [name, ['seed', ...people.slice(0, 5)]])) }
  const shapes = {
    loop: (ring) => ring.map((_, at) => [ring[(at + 1) % ring.length]]),
    star: (ring) => ring.map((_, at) => (at === 0 ? ring.slice(1) : [ring[0]])),
    'clique behind its door': (ring) => ring.map(() => ring.slice(1, 40)),
  }
  const listsOf = (shape, ring) => Object.fromEntries(shapes[shape](ring).map((list, at) => [ring[at], list]))

  test('that nobody follows has no rank, though it follows everyone', () => {
    const ring = names('ring', 500)
    const rank = ranked(['seed'], { ...honest, ...Object.fromEntries(ring.map((key) => [key, [...ring, ...people]])) })
    expect([rank.size, rank.of('person 0').followers]).toEqual([21, 20])
  })

  test.each(Object.keys(shapes).flatMap((shape) => [3, 3000].map((size) => [shape, size] as const)))(
    'that one person follows gains what a lone key does: a %s of %i',
    (shape, size) => {
      const ring = names('ring', size)
      const careless = { ...honest, 'person 9': [...honest['person 9'], 'lone', ring[0]] }
      const [before, rank] = [careless, { ...careless, ...listsOf(shape, ring) }].map((all) => ranked(['seed'], all))
      const { score } = before.of('lone')
      const scores = ring.map((name) => rank.of(name)?.score ?? 0)
      expect(Math.max(...scores)).toBeLessThanOrEqual(score * 1.0001)
      // What a key passes on is worth this much to anyone, ring or not.
      expect(scores.reduce((a, b) => a + b)).toBeLessThanOrEqual(score / 0.15)
      for (const name of [...people, 'lone']) expect(rank.of(name)).toEqual(before.of(name))
      expect(rank.of(ring[1]).sponsor).toBe(hex(ring[0]))
    },
  )
})

test('ranks run from 100 down, and end where a follow is worth too little', () => {
  const [a, b, c] = [names('a', 1000), names('b', 1000), names('c', 1000)]
  const rank = ranked(['seed'], { seed: [...a, 'seed'], 'a 0': b, 'a 1': ['a 2', 'a 2'], 'b 0': c })
  expect(['seed', 'a 2', 'a 3', 'b 0'].map((name) => rank.of(name).rank)).toEqual([100, 61, 58, 15])
  expect([rank.of('a 2').followers, rank.of('seed').followers, rank.of('c 0')]).toEqual([2, 0, undefined])
  expect(ranked(['seed'], { seed: a, 'a 0': b }, 1500).size).toBe(1001)
})

test('what is no key in a follow list takes no share', () => {
  const graph = new FollowGraph([hex('seed')])
  const odd = [['p'], ['p', 'npub1x'], ['p', hex('a').toUpperCase()], ['p', `${hex('a')}0`], ['t', hex('b')], []]
  const quoted = ['t', `["p", "${hex('b')}"]`, 'p', hex('b')]
  graph.addList(hex('seed'), asStored([...odd, quoted, ['p', hex('c'), 'wss://a.example']]))
  expect([graph.keys, graph.lists[0].length]).toEqual([[hex('seed'), hex('c')], 1])
})

test('one operator stands for each registered domain', () => {
  const relays = Object.entries({
    'wss://one.example.com/': hex('first'),
    'wss://two.example.com/': hex('second'),
    'wss://a.github.io/': hex('a'),
    'wss://b.github.io/': hex('b'),
    'wss://example.org/': 'unset',
    'wss://relay.example.org/': hex('org'),
  }).map(([url, operator]) => ({ url, operator }))
  expect(operatorsAmong(relays)).toEqual(['first', 'a', 'org'].map(hex))
})
