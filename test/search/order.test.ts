import { npubEncode } from 'nostr-tools/nip19'
import { expect, onTestFinished, test } from 'vitest'
import { DAY, now } from '../../src/runtime/clock.js'
import { insertEvents } from '../../src/store/archive/events.js'
import { segmentFor } from '../../src/store/search/indexing.js'
import { EFFORT } from '../../src/store/search/search.js'
import { openIndex, readIndex, writeSegment } from '../../src/store/search/segments.js'
import { toColumns } from '../../src/verifier/event-columns.js'
import { hex } from '../support/archive.js'
import { testContext } from '../support/context.js'
import { setRanks } from '../support/ranks.js'
import { many, note, profile } from './events.js'

const [famous, known] = [hex('famous'), hex('known')]
const daysAgo = (days: number) => now() - days * DAY

/** Each list of events becomes a segment. */
async function archiveOf(...lists) {
  const { db, search } = await testContext()
  const { sql } = db
  await openIndex(sql)
  for (const events of lists) {
    await insertEvents(sql, toColumns(events))
    await writeSegment(sql, await segmentFor(sql, (await readIndex(sql)).gaps[0], new AbortController().signal))
  }
  const find = (text: string, limit = 20, rest = {}) => search.find({ text, limit, ...rest }, { party: 'a' })
  return { sql, find, rank: () => setRanks(sql, { [famous]: 90, [known]: 20 }) }
}

test('the real person comes before copies of their name, a name before a mention, and an npub finds one', async () => {
  const fields = { name: 'jack', about: 'no state is the best state' }
  const real = profile(fields, { pubkey: famous, created_at: daysAgo(900) })
  const fan = profile({ name: 'ann', about: 'I know Jack' }, { pubkey: known })
  const [namesake, mention] = [profile({ name: 'Jackie' }), profile({ name: 'bob', about: 'jack of all trades' })]
  const copies = many(400, () => profile(fields))
  const { find, rank } = await archiveOf([real, fan, namesake, mention], copies)
  expect((await find('jack')).slice(1, 3)).toContainEqual(namesake)
  expect(await find('jack', 1000)).toHaveLength(404)

  await rank()
  expect(await find('jac', 1)).toEqual([real])
  expect((await find('jack')).slice(0, 5)).toEqual([
    real,
    fan,
    expect.objectContaining({ content: real.content }),
    namesake,
    mention,
  ])
  expect(await find(npubEncode(copies[7].pubkey))).toEqual([copies[7]])
})

test('notes are in the order of match, rank and age, and the limit comes after that', async () => {
  const by = (pubkey: string, days: number, content: string, fields = {}) =>
    note(content, { pubkey, created_at: daysAgo(days), ...fields })
  const best = [
    by(known, 2, 'long', { kind: 30_023, tags: [['title', 'Rye bread']] }),
    by(famous, 2, 'bread, then rye'),
    by(known, 2, 'my rye bread'),
    by(known, 2, 'bread with rye'),
    by(known, 30, 'bread from rye'),
    by(known, -400, 'bread, future rye'),
    by(hex('nobody'), 0, 'rye bread'),
  ]
  const { find, rank } = await archiveOf(best.toReversed())
  await rank()
  expect(await find('rye bread')).toEqual(best)
  expect(await find('rye bread', 2)).toEqual(best.slice(0, 2))
  expect((await find('rye bread include:spam')).slice(0, 4)).toContainEqual(best[6])
})

test('a flood takes one place, with or without ranks, and no crowd of fresh keys hides an old ranked note', async () => {
  const before = { ...EFFORT }
  Object.assign(EFFORT, { leastLooked: 100 })
  onTestFinished(() => void Object.assign(EFFORT, before))
  const old = note('coin collecting', { pubkey: known, created_at: daysAgo(800) })
  const honest = many(3, (index) => note(`a coin from ${index}`, { created_at: daysAgo(10) }))
  const flood = many(4100, (index) => note(`Free COIN${'!'.repeat(index % 3)} nostr:${npubEncode(hex(index))}`))
  const crowd = many(300, (index) => note(`collecting ${index}`))
  const { find, rank } = await archiveOf([old, ...honest], [...flood, ...crowd])
  const contents = async (...asked) => (await find(...asked)).map(({ content }) => content.slice(0, 6))

  expect(await contents('coin')).toEqual(['Free C', 'a coin', 'a coin', 'a coin', 'coin c'])
  expect(await contents('coin include:spam')).toEqual(Array(20).fill('Free C'))
  await rank()
  expect(await contents('coin')).toEqual(['coin c', 'Free C', 'a coin', 'a coin', 'a coin'])
  expect(await find('collecting', 1)).toEqual([old])
})

test('a page is filled from behind candidates that are no match, or lack a common tag', async () => {
  const wanted = many(3, (index) => note(`rye bread ${index}`, { created_at: daysAgo(50), tags: [['t', 'food']] }))
  const others = many(1200, (index) =>
    index % 2 ? note(`bread rye ${index}`) : note('soup', { tags: [['t', 'food']] }),
  )
  const { find } = await archiveOf(wanted, others)
  expect(await find('"rye bread"', 5)).toHaveLength(3)
  expect(await find('rye', 5, { tags: new Map([['t', new Set(['food'])]]) })).toHaveLength(3)
})
