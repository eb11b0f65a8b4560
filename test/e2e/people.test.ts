import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { npubEncode } from 'nostr-tools/nip19'
import { Relay, useWebSocketImplementation } from 'nostr-tools/relay'
import { test } from 'vitest'
import { WebSocket } from 'ws'
import { DAY, now } from '../../src/runtime/clock.js'
import { hex, noise } from '../support/archive.js'
import { makeEvent, makeEvents, makeKey } from '../support/events.js'
import { rig } from '../support/rig.js'

useWebSocketImplementation(WebSocket)

test("with no setting but a small max_size, people's old notes stay while the spam rolls", async (testContext) => {
  const { expect, relay, install, database } = await rig(testContext)
  const [operator, friend] = ['operator', 'friend'].map((name) => makeKey(name))
  const longAgo = now() - 700 * DAY
  const list = makeEvent({ kind: 3, created_at: longAgo, tags: [['p', friend.pubkey]] }, operator)
  const notes = makeEvents(20, (at) => ({ key: friend, created_at: longAgo + at * DAY }))
  const forgotten = makeEvent({ created_at: longAgo }, makeKey())
  const spam = makeEvents(500, (at) => ({ key: makeKey(), created_at: now() - 3600 - at, content: noise(16_000, at) }))
  const source = await relay({ events: [list, ...notes, forgotten, ...spam], nip11: { pubkey: operator.pubkey } })
  source.add(makeEvent({ kind: 10_002, created_at: longAgo, tags: [['r', source.url]] }, friend))

  const { url, sql } = await database()
  const [{ bytes }] = await sql`select pg_database_size(current_database()) as bytes`
  const settings = { database: { url }, storage: { max_size: bytes + 6e6 }, synchronizer: { filter: { limit: 50 } } }
  const site = install({ ...settings, seed: { enabled: true, file_path: 'seeds.txt' } })
  writeFileSync(join(site.path, 'seeds.txt'), source.url)
  const bot = await site.start()
  const get = async (path) => (await fetch(bot.url + path)).json()
  const held = async (events) =>
    (await sql`select from events where encode(id, 'hex') = any (${events.map(({ id }) => id)})`).length

  await expect.poll(async () => (await get('/status')).totals.archive.horizon).toBeGreaterThan(now() - DAY)
  await expect.poll(() => held(notes)).toBe(20)
  expect([await held(spam.slice(0, 20)), await held([spam.at(-1), forgotten])]).toEqual([20, 0])
  expect(await get(`/people/${npubEncode(friend.pubkey)}`)).toMatchObject({ followers: 1, kept: true })
  expect((await get('/status')).totals.archive).toMatchObject({ people: 2, peopleHorizon: null })
  const { stdout } = await site.run(['usage'])
  expect(stdout).toMatch(/people +22 .* none\nothers .* 20\d\d-/)

  // A client that waits is given what the archive lacked.
  const app = await Relay.connect(bot.relayUrl)
  testContext.onTestFinished(() => app.close())
  const given = []
  app.subscribe([{ ids: [forgotten.id, hex('nowhere')] }], { onevent: ({ id }) => given.push(id) })
  await expect.poll(() => given).toEqual([forgotten.id])
})
