import { expect, test } from 'vitest'
import { DAY, now } from '../../src/runtime/clock.js'
import { archiveDays, countSome } from '../../src/store/archive/days.js'
import { bulk, hex } from '../support/archive.js'
import { testContext } from '../support/context.js'
import { siteOf } from './site.js'

const MONDAY = Date.UTC(2025, 0, 6) / 1000
const on = (day: number, count: number, fields: (index: number) => object = () => ({})) =>
  bulk(count, 0, (index) => ({ created_at: day + index, content: '', tags: [], ...fields(index) }))

async function daysOf(sql, span = {}) {
  while (await countSome(sql));
  return archiveDays(sql, { since: 0, until: now() + 9 * DAY, limit: 100, ...span })
}

test('public events are counted by day and kind, stay counted when dropped, and are not counted again on return', async () => {
  const site = siteOf(await testContext())
  const notes = on(MONDAY, 6, (index) => ({ pubkey: hex(index % 3) }))
  const others = [
    ...on(MONDAY + DAY - 2, 3, () => ({ kind: 7, pubkey: hex(0) })),
    ...on(MONDAY, 2, () => ({ kind: 4 })),
  ]
  const [restricted] = on(MONDAY, 1)
  await site.store([...notes, ...others, restricted, ...on(0, 1), ...on(now() + 3 * DAY, 1)], undefined, {
    restricted: new Set([restricted.id]),
  })
  // Before anything has counted them.
  expect(await site.drop([...notes, ...others])).toBe(11)
  const monday = {
    day: MONDAY,
    events: 8,
    authors: 3,
    kinds: [
      { kind: 1, events: 6, authors: 3 },
      { kind: 7, events: 2, authors: 1 },
    ],
  }
  const tuesday = { day: MONDAY + DAY, events: 1, authors: 1, kinds: [{ kind: 7, events: 1, authors: 1 }] }
  expect(await daysOf(site.sql)).toEqual([monday, tuesday])

  await site.store([...notes, ...others])
  expect(await daysOf(site.sql)).toEqual([monday, tuesday])
  await site.store([...on(MONDAY, 2), ...on(MONDAY + 500, 1)])
  expect(await daysOf(site.sql, { since: MONDAY + 5, until: MONDAY + 9 })).toMatchObject([{ events: 11, authors: 6 }])
  expect(await daysOf(site.sql, { limit: 1 })).toEqual([tuesday])
})

test('on a busy day the events are exact, the authors are near, and the kinds are bounded', async () => {
  const site = siteOf(await testContext())
  const notes = on(MONDAY, 3000, (index) => ({ pubkey: hex(index % 2500) }))
  await site.store(on(MONDAY, 300, (index) => ({ kind: 50_000 + index, pubkey: hex(0) })))
  await daysOf(site.sql)
  await site.store(notes)
  await site.drop(notes.slice(0, 1500))
  await site.store(notes.slice(0, 1500))
  const [day] = await daysOf(site.sql)
  expect(day.events).toBe(3300)
  // Six standard errors.
  expect(Math.abs(day.authors / 2500 - 1)).toBeLessThan(0.15)
  expect(day.kinds).toHaveLength(202)
  expect(day.kinds.slice(0, 2)).toMatchObject([
    { kind: 1, events: 3000 },
    { kind: null, events: 100, authors: 1 },
  ])
})
