import { hash } from 'node:crypto'
import { Socket } from 'node:net'
import fc from 'fast-check'
import { expect, onTestFinished, test } from 'vitest'
import { addressOf } from '../../src/nostr/event.js'
import { ARCHIVED_CHANNEL, eventsById, insertEvents } from '../../src/store/archive/events.js'
import { archiveRelayId, firstBrought } from '../../src/store/archive/provenance.js'
import { connect } from '../../src/store/database.js'
import { migrate, missingObjects } from '../../src/store/schema/migrations.js'
import { toColumns } from '../../src/verifier/event-columns.js'
import { testDatabase } from '../support/database.js'
import { idsOf, makeEvent, makeKey } from '../support/events.js'
import { makeReleased } from '../support/released.js'

const keys = ['a', 'b'].map((name) => makeKey(name))
const follows = (count) => Array.from({ length: count }, (_, at) => ['p', hash('sha256', `${at % 30}`)])
/** Many versions of a few addresses, some in one second, with short lists and long ones. */
const events = fc
  .sample(fc.tuple(fc.constantFrom(1, 3, 30_000), fc.nat(5), fc.nat(40), fc.nat(1), fc.nat(1)), {
    seed: 1,
    numRuns: 60,
  })
  .map(([kind, created_at, count, d, key], at) =>
    makeEvent({ kind, created_at, tags: [['d', `${d}`], ...follows(count)], content: `é ${at}` }, keys[key]),
  )
const replaced = events.filter((event) =>
  events.some(
    (other) =>
      addressOf(event) &&
      addressOf(other) === addressOf(event) &&
      (other.created_at - event.created_at || event.id.localeCompare(other.id)) > 0,
  ),
)

async function expectLayout(sql) {
  const ids = async (query) => idsOf(await sql`select encode(id, 'hex') as id from events where ${query}`)
  expect(await ids(sql`replaced`)).toEqual(idsOf(replaced))
  expect(await ids(sql`seq in (select seq from tag_index union select seq from list_index)`)).toEqual(
    idsOf(events.filter((event) => !replaced.includes(event))),
  )
  expect((await ids(sql`seq in (select seq from list_index)`)).length).toBeGreaterThan(0)
  expect(await sql`select * from event_tags order by 1, 3`).toEqual(
    await sql`select distinct tag, created_at, seq from events, tag_keys(tags) tag order by 1, 3`,
  )
}

test('in whatever batches versions arrive, only the newest are unmarked and have their tags indexed', async () => {
  const { sql } = await testDatabase()
  const announced = []
  await sql.listen(ARCHIVED_CHANNEL, (seqs) => announced.push(seqs))
  const [first, second] = [await archiveRelayId(sql, 'wss://a', false), await archiveRelayId(sql, 'wss://b', false)]
  await insertEvents(sql, toColumns(events.slice(0, 10)), first)
  const overlapping = [0, 10, 20, 30, 40, 50].map((at) => events.slice(at, at + 15))
  await Promise.all(overlapping.map((batch) => insertEvents(sql, toColumns(batch), second)))
  await expectLayout(sql)
  expect(Object.fromEntries(await firstBrought(sql))).toEqual({ 'wss://a': 10, 'wss://b': 50 })
  expect(await sql`select events from archive_relays order by id`).toEqual([{ events: 10 }, { events: 60 }])
  await expect.poll(() => [announced[0], announced.at(-1)]).toEqual(['1 10', expect.stringMatching(/ 60$/)])

  await sql`select remove_events(array(select seq from events), false, 0, false, 0)`
  expect(await sql`select bytes, upgraded from archive_state`).toEqual([{ bytes: 0, upgraded: false }])
  expect(await sql`select from event_tags union all select from sightings`).toHaveLength(0)
})

/** As the first release left it: its migrations, and events stored through its own function. */
async function releasedDatabase() {
  const database = await testDatabase({ empty: true })
  const { sql } = database
  await makeReleased(database, 1)
  await sql`insert into archive_relays (url, private) values ('wss://a', false)`
  const rows = events.map((event, at) => ({ ...event, address: addressOf(event), relay: at < 5 ? null : 1 }))
  await sql`
    select insert_event(array[decode(id, 'hex')], array[decode(pubkey, 'hex')], array[decode(sig, 'hex')], array[created_at],
      array[kind], array[tags], array[content], '{null}', array[sha256(convert_to(address, 'UTF8'))], '{null}', '{f}', '{1}', relay, 77)
    from jsonb_to_recordset(${JSON.stringify(rows)}::text::jsonb)
      e (id text, pubkey text, sig text, created_at bigint, kind int, tags jsonb, content text, address text, relay int)`
  return database
}

test('the upgrade of a released database shows progress, is undone by a kill, and keeps everything', async () => {
  const { sql, url } = await releasedDatabase()
  const contents = () =>
    Promise.all([
      eventsById(sql, idsOf(events)),
      sql`select tag, created_at, seq from event_tags order by 1, 3`,
      sql`select seen_at, created_at, relay_id, event_id from events_relays order by 4`,
    ])
  const before = await contents()

  // Stops it when the old tags and indexes are already dropped.
  const blocker = await sql.reserve()
  await blocker`begin; create table sightings ()`.simple()
  const sockets = []
  const doomed = connect(url, 2, () => sockets[sockets.push(new Socket()) - 1])
  onTestFinished(() => doomed.end({ timeout: 0 }))
  const steps = []
  const killed = migrate(doomed, url, { onProgress: (doing) => steps.push(doing), everyMs: 20 }).catch(() => 'killed')
  await expect.poll(() => steps, { timeout: 20_000 }).toContain('indexing events by kind')
  for (const socket of sockets) socket.destroy()
  expect(await killed).toBe('killed')
  // The server gives the locks up by itself, although its statement has not ended.
  expect(await contents()).toEqual(before)
  await blocker`rollback`
  blocker.release()

  expect(await migrate(sql, url)).toContain('007_archive_layout.sql')
  expect([await contents(), await missingObjects(sql)]).toEqual([before, []])
  await expectLayout(sql)
  expect(await sql`select upgraded from archive_state`).toEqual([{ upgraded: true }])
  const imported = await sql`select encode(id, 'hex') as id from kept_events join events using (seq)`
  expect(idsOf(imported)).toEqual(idsOf(events.slice(0, 5)))
})
