import { describe, expect, test } from 'vitest'
import { Addresses } from '../../../src/doors/chat/addresses.js'
import { Letters } from '../../../src/doors/chat/letters.js'
import { ReplyRelays } from '../../../src/doors/reply-relays.js'
import { DAY, HOUR, MINUTE } from '../../../src/runtime/clock.js'
import { Alerts } from '../../../src/services/admin/alerts.js'
import { forgetTold, newsOf, observe, PATIENCE } from '../../../src/services/admin/troubles.js'
import { Publisher } from '../../../src/services/publisher/publisher.js'
import { enabled, testContext } from '../../support/context.js'
import { correspondent } from '../../support/correspondent.js'
import { makeKey } from '../../support/events.js'
import { forTest } from '../../support/network.js'
import { startRelay } from '../../support/relay.js'

const PAUSED = 'archiving is paused: storage.max_size is reached'
const DISK = 'archiving is paused: the disk is nearly full'

/** The messages of `seconds` of a bot's life, each with its minute. `degradedAt` gives the details by component. */
function messagesOf(seconds, degradedAt, canSend = (_at) => true) {
  const spells = new Map()
  const messages = []
  let told = {}
  for (let at = 0; at < seconds; at += 10) {
    observe(spells, new Map(Object.entries(degradedAt(at) || {})), at, 10, PATIENCE)
    if (!canSend(at)) continue
    forgetTold(spells, told)
    const news = newsOf(spells, told, { at, watchedSince: 0, patience: PATIENCE })
    told = news.told
    if (news.lines.length > 0) messages.push([Math.round(at / MINUTE), news.lines.join(' ')])
  }
  return messages
}

describe('the admins', () => {
  test('hear once of a lasting trouble, and once of its end', () => {
    expect(messagesOf(DAY, (at) => at < HOUR && { dvm: `deaf for ${at} s` })).toEqual([
      [3, '⚠️ dvm was degraded for 3 minutes: deaf for 180 s'],
      [62, '✅ dvm is well again.'],
    ])
  })

  test('hear nothing of short troubles that are far apart', () => {
    expect(messagesOf(DAY, (at) => at % HOUR < 2 * MINUTE && { dvm: 'deaf' })).toEqual([])
  })

  test('hear at once that archiving pauses, and again if the disk then fills', () => {
    expect(messagesOf(HOUR, (at) => at < 20 * MINUTE && { storage: at < 10 * MINUTE ? PAUSED : DISK })).toEqual([
      [0, `⚠️ storage: ${PAUSED}`],
      [10, `⚠️ storage: ${DISK}`],
      [22, '✅ storage is well again.'],
    ])
  })

  test('hear in one message of components that fail together', () => {
    const messages = messagesOf(HOUR, (at) => at < 600 && { dvm: 'deaf', ...(at > 30 && { publisher: 'stuck' }) })
    expect(messages.map(([, text]) => text)).toEqual([
      expect.stringMatching(/dvm.*deaf.*publisher.*stuck/),
      '✅ dvm is well again. ✅ publisher is well again.',
    ])
  })

  test.each([
    [20, 20, 1],
    [MINUTE, MINUTE, 1],
    [4 * MINUTE, 3 * MINUTE, 3],
    [5 * MINUTE, 20 * MINUTE, 5],
    [5 * MINUTE, HOUR, 7],
  ])('hear little in a day of a component that is down for %i s and up for %i s', (down, up, most) => {
    for (const detail of ['deaf', PAUSED])
      expect(messagesOf(DAY, (at) => at % (down + up) < down && { dvm: detail })).toHaveLength(most)
  })

  test('hear afterwards of an outage in which nothing could be sent', () => {
    const isAway = (at) => at < 30 * MINUTE
    expect(
      messagesOf(
        DAY,
        (at) => isAway(at) && { cluster: 'no database' },
        (at) => !isAway(at),
      ),
    ).toEqual([
      [30, '⚠️ cluster was degraded for 29.8 minutes: no database'],
      [32, '✅ cluster is well again.'],
    ])
  })
})

test('each admin gets one message from two processes with one trouble, and /metrics has each component', async () => {
  const home = await forTest(startRelay())
  const keys = [makeKey(), makeKey()]
  const settings = { nostr: { relays: [home.url] }, admin: { allowed_pubkeys: keys.map(({ pubkey }) => pubkey) } }
  const first = await testContext(settings)
  const statuses = {
    dvm: { state: 'enabled', status: 'degraded', detail: 'it is deaf' },
    api: { state: 'enabled' },
    finder: { state: 'disabled' },
  }
  await enabled(new Publisher(first))
  for (const context of [first, await testContext(settings, first)]) {
    const letters = new Letters(context, new Addresses(context, new ReplyRelays(context), async () => []))
    await enabled(new Alerts(context, () => statuses, letters, { everyMs: 50, patience: { degraded: 0.1, calm: 1 } }))
  }
  const admins = keys.map((key) => correspondent(first.signer.pubkey, 'nip17', key))
  const read = () => admins.map((admin) => admin.read(home).sort())
  const warning = expect.stringMatching(/^⚠️ dvm .*it is deaf$/)
  await expect.poll(read).toEqual([[warning], [warning]])
  expect((await first.metrics.metrics()).match(/^relaysonde_component_healthy.*/gm)).toEqual([
    'relaysonde_component_healthy{component="dvm"} 0',
    'relaysonde_component_healthy{component="api"} 1',
  ])
  statuses.dvm.status = 'ok'
  await expect.poll(read).toEqual(admins.map(() => [warning, '✅ dvm is well again.']))
})
