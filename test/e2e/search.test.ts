import { npubEncode } from 'nostr-tools/nip19'
import { Relay, useWebSocketImplementation } from 'nostr-tools/relay'
import { expect, onTestFinished, test } from 'vitest'
import { WebSocket } from 'ws'
import { insertEvents } from '../../src/store/archive/events.js'
import { segmentFor } from '../../src/store/search/indexing.js'
import { openIndex, writeSegment } from '../../src/store/search/segments.js'
import { toColumns } from '../../src/verifier/event-columns.js'
import { many, note } from '../search/events.js'
import { installation } from '../support/bot.js'
import { correspondent } from '../support/correspondent.js'
import { testDatabase } from '../support/database.js'
import { makeEvent, makeKey } from '../support/events.js'
import { startRelay } from '../support/relay.js'

useWebSocketImplementation(WebSocket)

/** As the apps send them. */
const AMETHYST_PEOPLE = (search) => [{ kinds: [0], search, limit: 1000 }]
const AMETHYST_NOTES = (search) =>
  [
    [1, 30_023, 30_009, 30_000, 30_003, 1808, 31_337, 33_888, 6969, 40],
    [41, 30_402, 34_550, 30_030, 9802, 30_311, 24, 30_053, 30_818, 1111],
    [30_296, 30_297, 39_089, 30_817, 1068, 1018],
  ].map((kinds) => ({ kinds, search, limit: 100 }))
const NOSTRUDEL_NOTES = (search) => [{ kinds: [1, 30_023], search, limit: 200 }]

test('the bot serves while it builds the index, goes on after a kill, and then answers apps and a message', async () => {
  const { url, sql } = await testDatabase()
  const person = makeEvent({ kind: 0, content: '{"name":"Zoë Baker"}' }, makeKey())
  const wanted = makeEvent({ content: 'My sourdough starter is alive' })
  const others = [makeEvent({ content: 'a starter for sourdough' }), ...many(2997, (index) => note(`filler ${index}`))]
  await insertEvents(sql, toColumns([person, wanted, ...others]))
  await openIndex(sql)
  await writeSegment(sql, await segmentFor(sql, { first: 1501, last: 3000 }, new AbortController().signal))
  const home = await startRelay()
  const off = { enabled: false }
  const site = installation({ database: { url }, nostr: { relays: [home.url] }, monitor: off, synchronizer: off })
  onTestFinished(() => site.remove().then(() => home.stop()))
  const searchHealth = async (bot) => (await (await fetch(`${bot.url}/health`)).json()).components.search
  const blocked = () => sql`select from pg_locks where relation = 'search_postings'::regclass and not granted`

  // The next segment is half written when the bot is killed.
  await sql.begin(async (holder) => {
    await holder`lock table search_postings in share mode`
    await holder`set local idle_in_transaction_session_timeout = 0`
    const bot = await site.start()
    await expect.poll(blocked).not.toHaveLength(0)
    expect(await searchHealth(bot)).toMatchObject({ status: 'degraded', detail: expect.stringContaining('50% built') })
    expect((await (await fetch(`${bot.url}/archive/search?q=filler+2000`)).json()).events).toHaveLength(1)
    await bot.stop('SIGKILL')
  })

  const bot = await site.start()
  await expect.poll(async () => (await searchHealth(bot)).status).toBe('ok')
  const document = await (await fetch(bot.url, { headers: { Accept: 'application/nostr+json' } })).json()
  expect(document.supported_nips).toContain(50)
  const app = await Relay.connect(bot.relayUrl)
  onTestFinished(() => app.close())
  const ask = (filters) =>
    new Promise<string[]>((resolve) => {
      const ids = []
      app.subscribe(filters, { onevent: ({ id }) => ids.push(id), oneose: () => resolve(ids), eoseTimeout: 60_000 })
    })
  expect(await ask(AMETHYST_PEOPLE('zoe'))).toEqual([person.id])
  for (const frame of [AMETHYST_NOTES, NOSTRUDEL_NOTES]) {
    expect(await ask(frame('Sourdough starter'))).toEqual([wanted.id, others[0].id])
  }

  const friend = correspondent(bot.pubkey)
  home.add(friend.write('Search: "sourdough starter"'), friend.write('search zoe'))
  await expect
    .poll(() => friend.read(home).sort())
    .toEqual([
      expect.stringMatching(/^Notes:\n• .*: “My sourdough starter is alive”\n +nostr:nevent1\w+$/),
      `People:\n• Zoë Baker\n   nostr:${npubEncode(person.pubkey)}`,
    ])
})
