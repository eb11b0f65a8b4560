import { expect, test } from 'vitest'
import { now } from '../../src/runtime/clock.js'
import { GRACE_SECONDS, hasRank, personRank, rankChanges, rankOf, ranksOf } from '../../src/store/people/rank.js'
import { hex } from '../support/archive.js'
import { testDatabase } from '../support/database.js'
import { setRanks } from '../support/ranks.js'

const [ann, ben, cat] = ['ann', 'ben', 'cat'].map(hex)

test('a ranking takes the place of the last, and says what changed', async () => {
  const { sql } = await testDatabase()
  expect(await hasRank(sql)).toBe(false)
  expect(await setRanks(sql, { [ben]: 40, [ann]: 90 })).toBe(2)
  expect(await hasRank(sql)).toBe(true)
  expect(await personRank(sql, ann)).toEqual({ pubkey: ann, rank: 90, followers: 1, kept: true })
  expect(await personRank(sql, cat)).toEqual({ pubkey: cat, rank: 0, followers: 0, kept: false })
  expect(await sql`select ${rankOf(sql, sql`decode(${ben}, 'hex')`)}`.values()).toEqual([[40]])
  const first = await rankChanges(sql, 0, 10)
  expect(first.map(({ pubkey }) => pubkey)).toEqual([ann, ben])

  expect(await setRanks(sql, { [ann]: 90, [cat]: 5 })).toBe(2)
  expect(await rankChanges(sql, first[1].changed, 10)).toMatchObject([
    { pubkey: cat, rank: 5 },
    { pubkey: ben, rank: 0 },
  ])
  expect(Object.fromEntries(await ranksOf(sql, [ann, ben, cat]))).toEqual({ [ann]: 90, [cat]: 5 })
  expect(await setRanks(sql, { [ann]: 90, [cat]: 5 })).toBe(0)
})

test('a key that loses its rank is kept for a while, and anew if it wins the rank back', async () => {
  const { sql } = await testDatabase()
  await setRanks(sql, { [ann]: 90, [ben]: 40, [cat]: 5 })
  await setRanks(sql, { [ann]: 90 })
  expect(await personRank(sql, ben)).toMatchObject({ rank: 0, kept: true })
  await sql`update people set lost_at = ${now() - GRACE_SECONDS - 1} where rank = 0`
  await setRanks(sql, { [ann]: 90, [cat]: 5 })
  expect(await personRank(sql, ben)).toMatchObject({ rank: 0, kept: false })
  expect(await personRank(sql, cat)).toMatchObject({ rank: 5, kept: true })
})
