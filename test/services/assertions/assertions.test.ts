import { expect, test } from 'vitest'
import { localSigner } from '../../../src/nostr/local-signer.js'
import { Assertions } from '../../../src/services/assertions/assertions.js'
import { forgetRank, writeRanks } from '../../../src/store/people/rank.js'
import { hex } from '../../support/archive.js'
import { enabled, testContext } from '../../support/context.js'
import { isGenuine, makeKey } from '../../support/events.js'
import { forTest } from '../../support/network.js'
import { disable } from '../../support/open-context.js'
import { startRelay } from '../../support/relay.js'

const key = makeKey()
const run = (context) => enabled(new Assertions(context, async () => localSigner(key.secret)))
const ranking = (ranks) => [
  Object.entries(ranks).map(([name, rank]) => ({
    pubkey: hex(name),
    rank,
    followers: 3,
    score: rank / 1000,
    sponsor: null,
  })),
]
const ranksIn = (events) => Object.fromEntries(events.map(({ tags }) => [tags[0][1], Number(tags[1][1])]))
const byKey = (ranks) => Object.fromEntries(Object.entries(ranks).map(([name, rank]) => [hex(name), rank]))
const own = async ({ db }) =>
  (await db.sql`select json from own_events where kind = 30382`).map(({ json }) => JSON.parse(json))

test('ranks are asserted by the rank key, renewed only on change, and withdrawn with rank off', async () => {
  const relay = await forTest(startRelay())
  const context = await testContext({ rank: { enabled: true, publish_to: [relay.url] } })
  const held = () => relay.find({ kinds: [30382] })
  await writeRanks(context.db.sql, ranking({ ann: 90, bob: 40, cy: 10 }))
  const first = await run(context)
  await expect.poll(() => ranksIn(held())).toEqual(byKey({ ann: 90, bob: 40, cy: 10 }))
  const ann = held().find(({ tags }) => tags[0][1] === hex('ann'))
  expect([isGenuine(ann), ann.pubkey, ann.tags.slice(1)]).toEqual([
    true,
    key.pubkey,
    [
      ['rank', '90'],
      ['followers', '3'],
    ],
  ])
  expect(relay.find({ kinds: [0, 10002], authors: [key.pubkey] })).toHaveLength(2)

  await writeRanks(context.db.sql, ranking({ ann: 90, bob: 41 }))
  await expect.poll(() => ranksIn(held())).toEqual(byKey({ ann: 90, bob: 41, cy: 0 }))
  await disable(first)
  await forgetRank(context.db.sql)
  await writeRanks(context.db.sql, ranking({ ann: 90, bob: 42 }))
  const second = await run(context)
  await expect.poll(() => ranksIn(held())[hex('bob')]).toBe(42)
  expect(await own(context)).toContainEqual(ann)

  await disable(second)
  await run(await testContext({ rank: { enabled: false } }, context))
  await expect.poll(() => own(context)).toEqual([])
})

test('a relay that limits writes gets them all, and one that refuses is soon left alone, and named', async () => {
  const slow = await forTest(startRelay({ rateLimit: { count: 15, perMs: 500, of: 'writes' }, banAfter: 10 }))
  let offered = 0
  const closed = await forTest(startRelay({ write: () => `blocked: not a member (${++offered})` }))
  const context = await testContext({ rank: { enabled: true, publish_to: [slow.url, closed.url] } })
  const ranks = Object.fromEntries(Array.from({ length: 40 }, (_, index) => [`person ${index}`, index + 1]))
  await writeRanks(context.db.sql, ranking(ranks))
  const assertions = await run(context)
  await expect.poll(() => ranksIn(slow.find({ kinds: [30382] }))).toEqual(byKey(ranks))
  await expect
    .poll(() => assertions.health().detail)
    .toMatch(`${closed.url}/ takes no assertions: blocked: not a member`)
  expect(offered).toBeLessThan(30)
  expect(await context.db.sql`select from outbox`).toEqual([])
})
