import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { afterAll, beforeAll, expect, inject, test, vi } from 'vitest'
import { DAY, now } from '../../src/runtime/clock.js'
import { eventsById, insertEvents } from '../../src/store/archive/events.js'
import { toColumns } from '../../src/verifier/event-columns.js'
import { rowsIn } from '../dataset/site.js'
import { noise } from '../support/archive.js'
import { installation } from '../support/bot.js'
import { storeCheck } from '../support/checks.js'
import { testDatabase } from '../support/database.js'
import { DUCKDB, duck } from '../support/duckdb.js'
import { idsOf, isGenuine, makeEvent, makeEvents, makeKey } from '../support/events.js'
import { examplesIn } from '../support/manual.js'
import { createDatabase } from '../support/postgres.js'
import { startRelay } from '../support/relay.js'

const SOON = { timeout: 120_000, interval: 200 }
const NOON = now() - (now() % DAY) - DAY / 2
const [ann, bob, cy] = ['ann', 'bob', 'cy'].map(makeKey)

// Three days of notes, which take more room than there is.
const notes = makeEvents(300, (index) => ({
  key: makeKey(`author ${index % 60}`),
  created_at: NOON - 3 * DAY + Math.floor(index / 100) * DAY + index,
  tags: [['t', index % 3 ? 'Nostr' : 'relays']],
  content: noise(16_000, index),
}))
const follows = (key, second, ...followed) =>
  makeEvent({ kind: 3, created_at: NOON + second, tags: followed.map(({ pubkey }) => ['p', pubkey]) }, key)
const lists = [follows(ann, 0, bob), follows(ann, 1, cy), follows(bob, 0, cy, ann)]
const shared = makeEvents(4, (index) => ({ created_at: NOON + index, key: cy }))
const awkward = [
  { content: 'a\u0000b', tags: [['x', '\u0000'], []] },
  { content: 'lone \ud83d', tags: [['x', '\udc00']] },
  { content: '\ufeffmarked 🤙' },
  { created_at: Date.UTC(50_000, 0) / 1000 },
].map((fields) => makeEvent({ created_at: NOON, ...fields }, cy))
const message = makeEvent({ kind: 4, created_at: NOON, tags: [['p', bob.pubkey]] }, ann)

const big = await startRelay({ events: [...notes, ...shared, message], cap: 20 })
const small = await startRelay({ events: [...shared, lists[2]] })
const database = await createDatabase(inject('postgresUrl'))
const { sql } = database
const [{ size }] = await sql`select pg_database_size(current_database()) as size`
const settings = {
  database: { url: database.url },
  storage: { max_size: size + 3_500_000 },
  dataset: { to: 'nostr' },
  seed: { enabled: true, file_path: 'seeds.txt' },
  search: { enabled: false },
  rank: { enabled: false },
  synchronizer: { time_range: { default_start: 0 } },
}
const site = installation(settings)
const folder = join(site.path, 'nostr')
writeFileSync(join(site.path, 'seeds.txt'), `${big.url}\n${small.url}\n`)
afterAll(async () => {
  await Promise.all([site.remove(), big.stop(), small.stop()])
  await database.drop()
})

const imported = [...awkward, lists[0], lists[1]]
const holds = (condition) => async () => (await sql`select where ${condition}`).length > 0
const same = (events) => events.toSorted((a, b) => (a.id < b.id ? -1 : 1))
/** The public events that the archive ever had, and where it saw them. */
let [archived, seen] = [[], []]
let stats: object

beforeAll(async () => {
  await sql.unsafe(`
    create table ever (id text, relay text);
    create function note_ever() returns trigger language plpgsql as $$ begin
      insert into ever select encode(id, 'hex'), (select url from archive_relays where id = new.relay_id)
      from events where seq = new.seq and kind <> 4;
      return null;
    end $$;
    create trigger ever after insert on sightings for each row execute function note_ever()`)
  await insertEvents(sql, toColumns(imported))
  for (const [hours, online] of [
    [9, true],
    [6, false],
    [5, true],
    [1, true],
  ]) {
    const nip11 = online ? { software: 'git+https://github.com/hoytech/strfry.git' } : null
    await storeCheck(sql, 'wss://a.example.com/', { checkedAt: NOON - hours * 3600, online, nip11 })
  }
  await sql`update relays set next_check_at = ${now() + DAY}`

  const first = await site.start()
  const hasRolled = sql`exists (select from archive_growth where removed > 0) and (select count(distinct relay) from ever) = 2`
  await vi.waitUntil(holds(hasRolled), SOON)
  await first.stop('SIGKILL')

  const off = { enabled: false }
  site.configure({ ...settings, synchronizer: off, monitor: off })
  const second = await site.start()
  const isWritten = sql`not exists (select from leases where name = 'dataset') and not exists (select from late_sightings)
    and exists (select from datasets where seq >= (select max(seq) from events) and "check" = (select max(id) from relay_metadata))`
  await vi.waitUntil(holds(isWritten), SOON)
  stats = await (await fetch(`${second.url}/archive/stats`)).json()
  await second.stop()
  seen = await sql`select distinct id, relay from ever`
  archived = [...imported, ...[...notes, ...shared, lists[2]].filter((event) => seen.some(({ id }) => id === event.id))]
}, 300_000)

function byDay() {
  const dated = archived.filter(({ created_at }) => created_at < now() + DAY)
  const dayOf = ({ created_at }) => created_at - (created_at % DAY)
  return [...new Set(dated.map(dayOf))].sort().map((day) => {
    const events = dated.filter((event) => dayOf(event) === day)
    return { day, events: events.length, authors: new Set(events.map(({ pubkey }) => pubkey)).size }
  })
}

test('a bot that rolled and was killed has written each public event once, and still counts them by day', async () => {
  expect((await eventsById(sql, idsOf(archived))).length).toBeLessThan(archived.length)
  expect(idsOf(await rowsIn(folder, 'events'))).toEqual(idsOf(archived))
  expect(stats).toMatchObject({ days: byDay(), uncounted: 0 })
})

test.skipIf(!DUCKDB)("the manual's five queries give the right answers", async () => {
  const queries = examplesIn('docs/dataset.md', 'sql')
  expect(queries).toHaveLength(5)
  const [days, shares, uptime, hashtags, followed] = await Promise.all(queries.map((query) => duck(folder, query)))
  expect(days).toEqual(byDay().map((each) => ({ ...each, day: new Date(each.day * 1000).toISOString().slice(0, 10) })))

  expect(shares).toHaveLength(2)
  for (const { relay, events, percent_only_here } of shares) {
    const there = seen.filter((each) => each.relay === relay)
    const only = there.filter(({ id }) => seen.filter((each) => each.id === id).length === 1)
    expect([events, percent_only_here]).toEqual([there.length, expect.closeTo((100 * only.length) / there.length, 0)])
  }
  // Seven hours of eight.
  expect(uptime).toContainEqual({ software: 'strfry', relays: 1, uptime: 87.5 })
  const authorsOf = (tag) =>
    new Set(archived.filter(({ tags }) => tags[0]?.[1] === tag).map(({ pubkey }) => pubkey)).size
  expect(hashtags).toEqual([
    { hashtag: 'nostr', authors: authorsOf('Nostr') },
    { hashtag: 'relays', authors: authorsOf('relays') },
  ])
  expect(followed).toEqual([
    { followed: cy.pubkey, followers: 2 },
    { followed: ann.pubkey, followers: 1 },
  ])
})

test.skipIf(!DUCKDB)('DuckDB reads events that verify', async () => {
  const events = await duck(
    folder,
    "select id, pubkey, created_at, kind, tags, content, sig from 'events/*/*.parquet' where exact is null",
  )
  expect(events).toHaveLength(archived.length - 2)
  expect(events.filter((event) => !isGenuine(event))).toEqual([])
})

test('the command finds nothing new, and import reads every event back as it was signed', async () => {
  const [again, refused] = [await site.run(['dataset', '--json']), await site.run(['dataset', '.'])]
  expect(JSON.parse(again.stdout)).toMatchObject({ events: 0, sightings: 0, total: { events: archived.length } })
  expect(refused).toMatchObject({ code: 2, stderr: expect.stringContaining('it holds something other than a dataset') })

  const other = await testDatabase()
  site.configure({ database: { url: other.url } })
  const { stdout } = await site.run(['import', 'nostr', '--json'])
  expect(JSON.parse(stdout)).toEqual({ stored: archived.length, duplicates: 0, rejected: 0 })
  expect(await eventsById(other.sql, idsOf(archived))).toEqual(same(archived))
})
