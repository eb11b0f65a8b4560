import { hash } from 'node:crypto'
import { readFileSync, statSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { SimplePool, useWebSocketImplementation } from 'nostr-tools/pool'
import { finalizeEvent, generateSecretKey } from 'nostr-tools/pure'
import { afterAll, expect, test } from 'vitest'
import { WebSocket } from 'ws'
import { askWithNdk } from '../../scripts/demo-customer.js'
import { connect } from '../../src/store/database.js'
import { installation } from '../support/bot.js'
import { tag } from '../support/customer.js'
import { idsOf, isGenuine, makeEvents } from '../support/events.js'
import { examplesIn } from '../support/manual.js'
import { startRelay } from '../support/relay.js'
import { startThirdPartyRelay } from '../support/third-party-relay.js'

useWebSocketImplementation(WebSocket)

const [listed, asked] = [makeEvents(120), makeEvents(250, () => ({ tags: [['t', 'nostr']] }))]
const home = await startThirdPartyRelay({})
const seeded = await startRelay({ events: listed, cap: 50 })
const target = await startRelay({ events: asked, cap: 100 })
const dead = await startRelay({})
await dead.stop()
const site = installation({
  nostr: { relays: [home.url, dead.url], nip66_relays: [home.url] },
  seed: { enabled: true, file_path: 'seeds.txt' },
})
writeFileSync(join(site.path, 'seeds.txt'), `${seeded.url}\n${dead.url}\n`)
const bot = await site.start()
const sql = connect(await site.postgres().start(), 1)
afterAll(() => Promise.all([sql.end(), site.remove(), home.stop(), seeded.stop(), target.stop()]))

async function askWithNostrTools(kind, tags) {
  const pool = new SimplePool()
  const request = finalizeEvent(
    { kind, tags, content: '', created_at: Math.floor(Date.now() / 1000) },
    generateSecretKey(),
  )
  await Promise.any(pool.publish([bot.relayUrl], request))
  const result = await new Promise((onevent) =>
    pool.subscribe([bot.relayUrl], { kinds: [kind + 1000], '#e': [request.id] }, { onevent }),
  )
  pool.destroy()
  return { request, result }
}

test('a seeded relay is checked, published and archived with no one asking', async () => {
  await expect.poll(() => home.find({ kinds: [30166], '#d': [`${seeded.url}/`] })).toHaveLength(1)
  await expect.poll(async () => idsOf(await sql`select encode(id, 'hex') as id from events`)).toEqual(idsOf(listed))
  await expect
    .poll(async () => Object.fromEntries(await sql`select url, online from relay_metadata_latest`.values()))
    .toEqual({ [`${seeded.url}/`]: true, [`${dead.url}/`]: false })
  expect(home.find({ kinds: [30166], '#d': [`${dead.url}/`] })).toEqual([])
})

test.each([
  ['an NDK client on a home relay', (kind, tags) => askWithNdk(home.url, kind, tags)],
  ["a nostr-tools client on the bot's own relay", askWithNostrTools],
])('%s gets signed answers to the three jobs', async (_, send) => {
  const ask = async (kind, tags) => {
    const { request, result } = await send(kind, tags)
    expect(isGenuine(result) && result.pubkey).toBe(bot.pubkey)
    expect(JSON.parse(tag(result, 'request')[1]).id).toBe(request.id)
    expect(result.tags.slice(1)).toEqual([['e', request.id], ['p', request.pubkey], ...tags])
    const rows =
      await sql`select state, answer::json ->> 'id' as answer from jobs where id = decode(${request.id}, 'hex')`
    expect(rows).toEqual([{ state: 'done', answer: result.id }])
    return JSON.parse(result.content)
  }
  const { relays } = await ask(5760, [
    ['i', target.url, 'url'],
    ['i', dead.url, 'url'],
  ])
  expect(relays).toMatchObject([
    { url: `${target.url}/`, online: true, readable: true, writable: true },
    { online: false },
  ])

  const digest = hash('sha256', idsOf(asked).join(''))
  expect(await ask(5761, [['i', target.url, 'url']])).toMatchObject({
    found: 250,
    rejected: 0,
    complete: true,
    gaps: [],
    digest,
  })
  expect(await sql`select count(*) from events where encode(id, 'hex') = any(${idsOf(asked)})`).toEqual([
    { count: 250 },
  ])

  await expect.poll(async () => (await ask(5762, [])).monitors).toMatchObject([{ pubkey: bot.pubkey, frequency: 3600 }])
})

test('it announces itself, and says once that a home relay is unreachable', async () => {
  const kinds = () => new Set(home.find({ authors: [bot.pubkey] }).map(({ kind }) => kind))
  await expect.poll(() => [0, 10002, 10166, 31990].filter((kind) => !kinds().has(kind))).toEqual([])
  const [announcement] = home.find({ kinds: [31990], '#k': ['5760'] })
  expect(JSON.parse(announcement.content)).toMatchObject({
    about: expect.stringMatching(/Input: 1 to 10 relay URLs/),
    encryptionSupported: true,
    nip90Params: { max_age: { required: false, default: 60 } },
  })
  expect(bot.logs.filter(({ msg }) => msg.includes(dead.url))).toMatchObject([
    { msg: expect.stringContaining('unreachable') },
  ])
  const response = await fetch(`${bot.url}/health`)
  expect([response.status, await response.json()]).toMatchObject([200, { status: 'degraded', pubkey: bot.pubkey }])
})

test("--version, /health and NIP-11 show the package's version", async () => {
  const { version } = JSON.parse(readFileSync('package.json', 'utf8'))
  const health = await (await fetch(`${bot.url}/health`)).json()
  const document = await (await fetch(bot.url, { headers: { Accept: 'application/nostr+json' } })).json()
  const { stdout } = await site.run(['--version'])
  expect([stdout.trim(), health.version, document.version]).toEqual([version, version, version])
})

test("the manual's queries find all that, and it names every table and metric", async () => {
  const queries = examplesIn('docs/schema.md', 'sql')
  expect(queries.length).toBeGreaterThan(0)
  for (const query of queries) expect(await sql.unsafe(query), query).not.toEqual([])
  const tables = await sql`select table_name from information_schema.tables where table_schema = 'public'`.values()
  const metrics = (await (await fetch(`${bot.url}/metrics`)).text()).match(/(?<=# TYPE relaysonde_)\w+/g)
  const unnamed = (names, page) => names.filter((name) => !readFileSync(page, 'utf8').includes(`\`${name}\``))
  expect([...unnamed(tables.flat(), 'docs/schema.md'), ...unnamed(metrics, 'docs/operating.md')]).toEqual([])
})

test('commands share the embedded database with the running bot', async () => {
  const { stdout } = await site.run(['export', '--filter', JSON.stringify({ ids: idsOf(listed) })])
  expect(stdout.trim().split('\n')).toHaveLength(120)
  expect(await site.run(['run', 'initializer', '--json'])).toMatchObject({
    code: 0,
    stdout: expect.stringContaining('"migrations":0'),
  })
  expect(site.postgres().running()?.ready).toBe(true)
})

test('SIGINT ends it with no Postgres left, and the key is kept for the next start', async () => {
  await sql.end()
  expect(await bot.stop('SIGINT')).toBe(0)
  expect(site.postgres().running()).toBeUndefined()
  const keyFile = join(site.dataDir, 'nostr.key')
  expect(statSync(keyFile).mode & 0o777).toBe(0o600)
  expect(JSON.stringify(bot.logs)).not.toContain(readFileSync(keyFile, 'utf8').trim())
  expect((await site.start()).pubkey).toBe(bot.pubkey)
})
