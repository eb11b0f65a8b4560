import fc from 'fast-check'
import { expect, test } from 'vitest'
import { IdMarks } from '../../src/nostr/id-marks.js'
import { broughtBack } from '../../src/nostr/list-changes.js'
import { listedRelays, listOfRelays } from '../../src/nostr/relay-list.js'
import { looksWiped, versionBeforeWipe } from '../../src/nostr/wipes.js'

const DAY = 86_400

test.each([
  [3, [150], [0], true],
  [3, [150], [20], true],
  [3, [150], [75], false],
  [3, [3], [1], false],
  [3, [0], [0], false],
  [10002, [10], [2], false],
  [10002, [2], [0], true],
  [10000, [0, 9000], [1], true],
  [10000, [0, 9000], [0, 132], true],
  [10000, [90], [0, 9000], false],
])('kind %i going from %j to %j entries and private bytes', (kind, before, after, isWipe) => {
  const fullness = ([entries, privateBytes]) => ({ kind, entries, privateBytes })
  expect(looksWiped(fullness(before), fullness(after))).toBe(isWipe)
})

test.each([
  [
    'the newest is a wipe, however old the list before it',
    [
      [1, 900],
      [150, 0],
    ],
    1,
  ],
  [
    'the wipe has been edited since',
    [
      [3, 902],
      [1, 900],
      [150, 0],
      [140, -5],
    ],
    2,
  ],
  [
    'it has been edited for over a month',
    [
      [3, 940],
      [1, 900],
      [150, 0],
    ],
    undefined,
  ],
  [
    'it was undone',
    [
      [150, 901],
      [1, 900],
      [150, 0],
    ],
    undefined,
  ],
])('%s', (_, history, place) => {
  const versions = history.map(([entries, day]) => ({ kind: 3, entries, createdAt: day * DAY }))
  expect(versionBeforeWipe(versions)).toBe(versions[place])
})

test('a follow list comes back with every tag that it had, and the hashtags and communities that were added since', () => {
  const list = (...tags) => ({ kind: 3, content: '', tags: tags.map((tag) => tag.split(' ')) })
  const [old, current] = [
    list('p a wss://x ada', 't old', 'client one'),
    list('p a', 'p b', 't new', 'a 34550:k:d', 'client two'),
  ]
  expect(broughtBack(old, current, false)).toEqual(
    list('p a wss://x ada', 't old', 'client one', 't new', 'a 34550:k:d'),
  )
  expect(broughtBack(old, current, true).tags).toContainEqual(['p', 'b'])
})

test('the relay list says where a person is; if that is empty, the follow list; and then an older relay list', () => {
  const named = (...urls) => ({ kind: 10002, content: '', tags: urls.map((url) => ['r', url]) })
  const follows = { kind: 3, tags: [], content: '{"b":{"write":true},"c":{"write":false},"d":null}' }
  const where = (...lists) => listedRelays(listOfRelays(lists), 'write')
  expect([where(follows, named('a')), where(named(), named('a'), follows), where(named(), named('a'))]).toEqual([
    ['a'],
    ['b', 'd'],
    ['a'],
  ])
})

test('marks behave as sets of ids, also after being stored', () => {
  const id = (n) => n.toString(16).padStart(2, '0').repeat(32)
  const every = Array.from({ length: 256 }, (_, n) => id(n))
  const ids = fc.array(fc.nat(255).map(id), { maxLength: 200, size: 'max' })
  const property = fc.property(ids, ids, (a, b) => {
    const [x, y] = [IdMarks.fromBuffer(IdMarks.of(a).toBuffer()), IdMarks.ofPacked(Buffer.from(b.join(''), 'hex'))]
    const expected = [
      (i) => a.includes(i) && b.includes(i),
      (i) => a.includes(i) || b.includes(i),
      (i) => a.includes(i) && !b.includes(i),
    ]
    for (const [n, marks] of [x.and(y), x.or(y), x.without(y)].entries()) {
      const wanted = every.filter(expected[n])
      expect([marks.size, every.filter((each) => marks.has(each))]).toEqual([wanted.length, wanted])
    }
  })
  fc.assert(property, { seed: 26, numRuns: 20 })
})
