import { expect, test } from 'vitest'
import { relayReport } from '../../handlers/relay-report.js'
import { DAY, HOUR, now } from '../../src/runtime/clock.js'
import { ConsensusAnswers } from '../../src/services/consensus/answers.js'
import { relayFactsSchema } from '../../src/shapes/relay-facts.js'
import { measureRelay } from '../../src/store/archive/relay-facts.js'
import { relayWith, rig } from '../services/synchronizer/rig.js'
import { storeCheck } from '../support/checks.js'
import { makeEvent, makeEvents, makeKey } from '../support/events.js'
import { setRanks } from '../support/ranks.js'

const [ann, bob] = ['ann', 'bob'].map(makeKey)
const NOTHING = { retention: null, unique: null, ranked: null, delay: null }

test('facts rest on what was read whole and is public, and are null until then', async () => {
  const start = now() - 40 * DAY
  const notes = makeEvents(40, (n) => ({ key: n % 4 ? bob : ann, created_at: start + n * DAY }))
  const unfit = [
    makeEvent({ kind: 0, created_at: start - 300 * DAY, content: '{}' }, bob),
    ...makeEvents(30, (n) => ({ key: ann, kind: 4, created_at: start - DAY + n })),
  ]
  const one = await relayWith({ events: [...notes, ...unfit] })
  const other = await relayWith({ events: [...notes.slice(10), unfit[0]] })
  const hidden = await relayWith({ events: notes })
  const { context, sql, sync } = await rig()
  const factsOf = async (relay) => relayFactsSchema.parse(await measureRelay(sql, `${relay.url}/`, null))
  expect(await factsOf(one)).toEqual(NOTHING)

  await sync(one, { since: start + 15 * DAY, until: now() })
  const { retention, ...rest } = await factsOf(one)
  expect([rest, retention]).toMatchObject([
    { unique: null, ranked: null },
    { isLowerBound: true, sample: 25 },
  ])

  await sync(one, { until: now() })
  await sync(other, { until: now() })
  await sync(hidden, { until: now(), private: true })
  await setRanks(sql, { [ann.pubkey]: 50 })
  const facts = await factsOf(one)
  expect(facts).toMatchObject({
    retention: { isLowerBound: false, sample: 40 },
    unique: { share: 0.244, otherRelays: 1, sample: 41 },
    ranked: { share: 0.244, sample: 41 },
    delay: null,
  })
  expect([Math.round(facts.retention.seconds / DAY), now() - facts.unique.measuredAt < HOUR]).toEqual([40, true])
  expect([(await factsOf(other)).unique.share, await factsOf(hidden)]).toEqual([0, NOTHING])

  await storeCheck(sql, `${one.url}/`)
  const report = await new ConsensusAnswers(context).relayReport({ url: `${one.url}/`, days: 7 })
  expect(relayReport.say(report, { params: { days: 7 } }).join('\n')).toMatch(
    /40 days is how far back.*\n24.4% of its events are nowhere else.* \(41 events, \d+ \w+ \d{4}\)/,
  )
})

test('how soon it has a new note is measured only while it is followed', async () => {
  const relay = await relayWith({ events: makeEvents(40, (n) => ({ created_at: now() - HOUR + 60 * n })) })
  const synchronizer = { overrides: [{ url: relay.url }], concurrency: { stagger_delay: [0, 0] } }
  const { sql } = await rig({ synchronizer }, { loops: true })
  await expect.poll(() => sql`select from followed_relays`).toHaveLength(1)
  const delay = async () => (await measureRelay(sql, `${relay.url}/`, null)).delay
  expect(await delay()).toBeNull()

  await sql`update followed_relays set since = since - 600`
  relay.add(makeEvents(25, (n) => ({ created_at: now() - 300, content: `late ${n}` })))
  await expect.poll(delay).toMatchObject({ sample: 25, seconds: expect.toSatisfy((s) => s >= 300 && s < 400) })
})
