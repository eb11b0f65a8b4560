import { rmSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { expect, onTestFinished, test } from 'vitest'
import { feeds } from '../../handlers/feeds/index.js'
import { openFeeds } from '../../src/doors/feed/open.js'
import { serviceKey } from '../../src/services/signer/service-keys.js'
import { feedStates } from '../../src/store/feeds/states.js'
import { testContext } from '../support/context.js'
import { tag } from '../support/customer.js'
import { makeKey } from '../support/events.js'
import { setRanks } from '../support/ranks.js'
import { scratchFolder } from '../support/scratch.js'

// Never dialled: no publisher runs.
const HOME = 'ws://home.invalid/'
const PUBLIC = { http: { public_url: 'https://sonde.example.com' }, nostr: { relays: [HOME] } }

async function machine(settings, beside?) {
  const folder = scratchFolder()
  onTestFinished(folder.remove)
  return testContext({ data_dir: folder.path, synchronizer: { enabled: true }, ...settings }, beside)
}

/** One start of the bot. */
async function start(context) {
  const background = context.supervisor.begin('dvm')
  await openFeeds(context, { known: feeds, keyNamed: (name) => serviceKey(context, name) }, background)
  await background.stop()
  const events = (await context.db.sql`select json from own_events order by seq`).map(({ json }) => JSON.parse(json))
  const ofKind = (kind) => events.filter((event) => event.kind === kind)
  return {
    states: await feedStates(context.db.sql),
    ofKind,
    names: ofKind(31990)
      .map((event) => tag(event, 'd')[1])
      .sort(),
  }
}

test('a feed is announced only while it can be served, and says why not', async () => {
  const first = await machine({})
  const local = await start(first)
  expect([local.ofKind(0), local.names]).toEqual([[], []])
  expect(local.states).toMatchObject(
    Array(3).fill({ announced: false, reason: expect.stringContaining('http.public_url') }),
  )

  const unranked = await start(await machine(PUBLIC, first))
  expect(unranked.names).toEqual(['relaysonde-missed', 'relaysonde-network'])
  expect(unranked.states[1]).toMatchObject({
    name: 'popular',
    announced: false,
    reason: expect.stringContaining('rank'),
  })

  await setRanks(first.db.sql, { [makeKey().pubkey]: 50 })
  const fewer = await start(await machine({ ...PUBLIC, dvm: { feeds: ['popular', 'network'] } }, first))
  expect(fewer.names).toEqual(['relaysonde-network', 'relaysonde-popular'])
  expect(fewer.ofKind(5).map((event) => tag(event, 'a')[1])).toEqual([
    `31990:${local.states[0].pubkey}:relaysonde-missed`,
  ])

  const empty = await start(await machine({ ...PUBLIC, synchronizer: { enabled: false } }, first))
  expect([empty.names, empty.states[0].reason]).toEqual([[], expect.stringContaining('no note')])

  const again = await start(await machine(PUBLIC, first))
  for (const { pubkey, created_at } of again.ofKind(31990)) {
    const deletions = again.ofKind(5).filter((event) => event.pubkey === pubkey)
    expect(created_at).toBeGreaterThan(Math.max(...deletions.map((event) => event.created_at)))
  }
  expect(again.states.map(({ pubkey, announced }) => [pubkey, announced])).toEqual(
    local.states.map(({ pubkey }) => [pubkey, true]),
  )
})

test('a key outlives its file and its database, and is in the database only encrypted', async () => {
  const context = await machine({})
  const file = join(context.config.data_dir, 'rank.key')
  const { pubkey } = await serviceKey(context, 'rank')
  expect(statSync(file).mode & 0o777).toBe(0o600)
  expect(JSON.stringify(await context.db.sql`select value from service_state`)).not.toContain('nsec1')
  rmSync(file)
  expect((await serviceKey(context, 'rank')).pubkey).toBe(pubkey)
  await context.db.sql`delete from service_state where service = 'keys'`
  expect((await serviceKey(context, 'rank')).pubkey).toBe(pubkey)
})

test('a signer that will not encrypt still leaves a key', async () => {
  const context = await machine({})
  const signer = { pubkey: context.signer.pubkey, encrypt: () => Promise.reject(new Error('not allowed')) }
  const [first, second] = [
    await serviceKey({ ...context, signer }, 'rank'),
    await serviceKey({ ...context, signer }, 'rank'),
  ]
  expect(second.pubkey).toBe(first.pubkey)
})
