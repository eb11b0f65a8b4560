import { test } from 'vitest'
import { makeEvents } from '../support/events.js'
import { abusePort, HOSTILE_RELAYS } from '../support/hostile.js'
import { CHECK, rig, SYNC } from '../support/rig.js'

/** Node's own flag does not cover buffers, so the kernel caps all writable memory too, in KiB. */
const CAPPED = ['sh', '-c', 'ulimit -d 1000000 && exec "$@"', 'sh']

test('under a memory cap, hostile relays and clients cost only their own answers', async (context) => {
  const { expect, install, database, relay, ask, resultOf } = await rig(context)
  const { url } = await database()
  const monitor = { timeouts: { clearnet: 6 } }
  const synchronizer = { enabled: false, timeouts: { clearnet: { request: 3, relay: 6 } } }
  const site = install({ database: { url }, monitor, synchronizer }, { NODE_OPTIONS: '--max-old-space-size=192' })
  const bot = await site.start([], CAPPED)

  const outcomes = await Promise.all(
    Object.entries(HOSTILE_RELAYS).map(async ([name, options]) => {
      const hostile = await relay({ ...options, record: false })
      const isSynced = name.includes('frame')
      const result = await resultOf(ask(isSynced ? SYNC : CHECK, hostile.url))
      return [name, isSynced ? result : result.relays[0]]
    }),
  )
  const noDocument = (reason: RegExp) => ({ nip11: null, errors: { nip11: expect.stringMatching(reason) } })
  const noEvents = { complete: false, stored: 0 }
  expect(Object.fromEntries(outcomes)).toMatchObject({
    'endless document': noDocument(/larger than/),
    'dripping document': noDocument(/time|within/),
    'compression bomb': noDocument(/larger than/),
    'redirect loop': noDocument(/redirects/),
    'nested document': { online: true },
    'huge frame': noEvents,
    'nested frame': noEvents,
    'endless frames': noEvents,
  })

  // Enough for the slow readers' answers to fill their sockets.
  const honest = await relay({ events: makeEvents(300, () => ({ content: 'x'.repeat(10_000) })) })
  await expect.poll(async () => (await resultOf(ask(SYNC, honest.url))).complete).toBe(true)
  const { refusals, oversizedCloseCode } = await abusePort(Number(new URL(bot.url).port), 3000)
  expect(refusals).toContain('invalid')
  expect(oversizedCloseCode).toBe(1009)
  expect((await resultOf(ask(CHECK, honest.url))).relays).toMatchObject([{ online: true }])
  expect(await bot.stop()).toBe(0)
  expect(await bot.stderr).toBe('')
}, 240_000)
