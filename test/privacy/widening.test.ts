// How an event's audience comes to be, and changes: at the upgrade, by later readings, and by the config.
import { readdirSync, readFileSync } from 'node:fs'
import { expect, test } from 'vitest'
import { now } from '../../src/runtime/clock.js'
import { Initializer } from '../../src/services/initializer/initializer.js'
import { Privacy } from '../../src/services/privacy/privacy.js'
import { lookAgain } from '../../src/services/privacy/second-look.js'
import { eventsAfter, insertEvents, locate } from '../../src/store/archive/events.js'
import { forCustomer } from '../../src/store/archive/owner.js'
import { archiveRelayId } from '../../src/store/archive/provenance.js'
import { STRANGER, visibleIds } from '../../src/store/archive/visibility.js'
import { eraseSome, releaseHeldRequests } from '../../src/store/erasure/erasing.js'
import { publish } from '../../src/store/publishing/outbox.js'
import { insertRelays } from '../../src/store/relays/relays.js'
import { migrate } from '../../src/store/schema/migrations.js'
import { toColumns } from '../../src/verifier/event-columns.js'
import { ALL, relayWith, rig, START } from '../services/synchronizer/rig.js'
import { enabled, testContext } from '../support/context.js'
import { testDatabase } from '../support/database.js'
import { idsOf, makeEvent, makeEvents, makeKey } from '../support/events.js'

const NEVER = new AbortController().signal
const publicAmong = (sql, events) => visibleIds(sql, idsOf(events), STRANGER)
const notes = (count) => makeEvents(count, (at) => ({ created_at: START + at, tags: [['t', 'x']] }))

async function membersRelay(events) {
  const relay = await relayWith({ events, auth: 'read', negentropy: 'real' })
  const setUp = await rig({ synchronizer: { overrides: [{ url: relay.url }] } })
  relay.set({ members: [setUp.context.signer.pubkey] })
  await setUp.runOnce()
  expect([await setUp.storedIds(), await publicAmong(setUp.sql, events)]).toEqual([idsOf(events), []])
  return { relay, ...setUp }
}

test('a restricted event becomes public when a stranger is sent it, and then arrives anew; its id alone does nothing', async () => {
  const [shown, claimed, unseen] = notes(3)
  const { sql, sync, runOnce, relay } = await membersRelay([shown, claimed, unseen])
  const { cursor } = await eventsAfter(sql, 0, 10)
  const withholding = (message) => (message[0] === 'EVENT' && message[2].id === claimed.id ? [] : [message])
  const open = await relayWith({ events: [shown, claimed], negentropy: 'real', rewrite: withholding })
  expect(await sync(open)).toMatchObject({ found: 1, stored: 0 })
  expect((await eventsAfter(sql, cursor, 10)).events).toEqual([shown])
  expect(await locate(sql, { id: shown.id }, 5)).toHaveLength(2)
  expect(await sql`select from tag_index join events using (seq)`).toHaveLength(3)

  // Nothing goes the other way.
  await sync(relay, { trust: true })
  await runOnce()
  expect(await publicAmong(sql, [shown, claimed, unseen])).toEqual([shown.id])
})

test('what two encrypted jobs fetched from an unlisted relay is theirs, until the relay is read in the open', async () => {
  const events = notes(2)
  const relay = await relayWith({ events, negentropy: 'real' })
  const { sql, sync } = await rig()
  const customers = [makeKey().pubkey, makeKey().pubkey]
  for (const pubkey of customers) {
    expect(await sync(relay, { private: true, owner: forCustomer(pubkey) })).toMatchObject({ found: 2, complete: true })
  }
  for (const pubkey of customers) expect(await visibleIds(sql, idsOf(events), { pubkeys: [pubkey] })).toHaveLength(2)
  expect(await publicAmong(sql, events)).toEqual([])
  await sync(relay, ALL)
  expect(await publicAmong(sql, events)).toEqual(idsOf(events))
  expect(await sql`select url, events from archive_relays`).toEqual([{ url: `${relay.url}/`, events: 2 }])
})

test('a relay that refused strangers is asked again, and its events become public once it offers them', async () => {
  const events = notes(3)
  const { context, sql, relay } = await membersRelay(events)
  await lookAgain(context, NEVER)
  expect(await publicAmong(sql, events)).toEqual([])
  relay.set({ members: undefined, cap: 2 })
  await lookAgain(context, NEVER)
  expect(await publicAmong(sql, events)).toEqual(idsOf(events))
})

test("the operator's word makes a relay's events public, old and new", async () => {
  const [old, fresh] = [notes(2), makeEvent()]
  const first = await membersRelay(old)
  const { context, sql, runOnce } = await rig(
    { synchronizer: { overrides: [{ url: first.relay.url, public: true }] } },
    { beside: first },
  )
  first.relay.add(fresh)
  await runOnce()
  expect(await publicAmong(sql, [...old, fresh])).toEqual([fresh.id])
  await enabled(new Privacy(context))
  await expect.poll(() => publicAmong(sql, old)).toEqual(idsOf(old))
})

test('a denied host is off every list as soon as the bot starts, and its events stay', async () => {
  const context = await testContext({ network: { deny_hosts: ['quiet.example.com'] } })
  const { sql } = context.db
  const urls = ['wss://a.quiet.example.com/', 'wss://notquiet.example.com/']
  const note = makeEvent()
  await insertRelays(
    sql,
    urls.map((url) => ({ url, source: 'seed' })),
  )
  for (const url of urls) {
    await sql`
      insert into relay_states (url, valid_until, attested, monitors, last_seen, nips, state) values (${url}, 0, 0, 1, 0, '{}', '{}')`
    await insertEvents(sql, toColumns([note]), await archiveRelayId(sql, url, false))
    const event = await context.signer.sign({ kind: 30_166, created_at: now(), tags: [['d', url]], content: '' })
    await publish(sql, [{ event, relays: [] }])
  }
  await new Initializer(context).runOnce(NEVER)
  await archiveRelayId(sql, urls[0], false)
  const listed = [
    await sql`select url from relays`,
    await sql`select url from relay_states`,
    await locate(sql, { id: note.id }, 5),
  ]
  for (const rows of listed) expect(rows).toMatchObject([{ url: urls[1] }])
  expect(await sql`select json::json -> 'tags' -> 0 ->> 1 as url from own_events`).toEqual([{ url: urls[1] }])
})

/** As the second release left it: its migrations, and events stored through its own function. */
async function releasedDatabase() {
  const { sql, url } = await testDatabase({ empty: true })
  await sql.begin(async (transaction) => {
    await transaction`create table migrations (version integer primary key, name text not null, applied_at bigint)`
    for (const [at, name] of readdirSync('sql').sort().slice(0, 12).entries()) {
      await transaction.unsafe(readFileSync(`sql/${name}`, 'utf8')).simple()
      await transaction`insert into migrations values (${at + 1}, ${name})`
    }
  })
  async function store(events, from?: string, { isPrivate = false } = {}) {
    if (from) await sql`insert into archive_relays (url, private) values (${from}, ${isPrivate}) on conflict do nothing`
    const c = toColumns(events)
    // It took only a `-` tag of the event's own as protection.
    const protections = c.protections.replaceAll('t', 'f')
    await sql`
      select insert_event(decode(${c.ids}, 'hex'), decode(${c.pubkeys}, 'hex'), decode(${c.sigs}, 'hex'), ${c.tags}::text::jsonb,
        ${c.contents}::text, ${c.contentStarts}::text::integer[], ${c.times}::text::bigint[], ${c.kinds}::text::integer[],
        ${c.exacts}::text::text[], ${c.addresses}::text::bytea[], ${c.expirations}::text::bigint[], ${protections}::text::boolean[],
        ${c.sizes}::text::integer[], ${c.superseded}::text::boolean[], (select id from archive_relays where url = ${from ?? ''}),
        row(${!from}::boolean, null, null, null)::archive_owner, ${Date.now()}::bigint)`
  }
  return { sql, url, store }
}

test('the upgrade removes nothing, restricts what needed the login, and names the command for requests to vanish', async () => {
  const { sql, url, store } = await releasedDatabase()
  const [imported, importedAndSeen, shared, onOpen, onPolite, forMembers, hidden, onDead, ofJob] = notes(9)
  const [everywhere, here] = [makeKey(), makeKey()]
  const vanished = [everywhere, here].map((key) => makeEvent({ created_at: 5 }, key))
  const requests = [
    makeEvent({ kind: 62, tags: [['relay', 'ALL_RELAYS']] }, everywhere),
    makeEvent({ kind: 62, tags: [['relay', 'wss://sonde.example']] }, here),
  ]
  const [repost, lookalike] = [JSON.stringify(makeEvent({ tags: [['-']], content: '\0' })), 'not JSON: ["-"]'].map(
    (content) => makeEvent({ kind: 6, content }),
  )
  const holdings = [
    [{ auth: 'read', members: [] }, [shared, importedAndSeen, forMembers]],
    [{ auth: 'optional', members: [], hidesFromStrangers: true }, [hidden]],
    [{}, [shared, onOpen, repost, lookalike, ...vanished, ...requests]],
    [{ auth: 'read' }, [onPolite]],
    [{ refuseUpgrade: { status: 404 } }, [onDead]],
  ]
  await store([imported, importedAndSeen])
  const overrides = []
  for (const [options, events] of holdings) {
    const relay = await relayWith({ ...options, events })
    overrides.push({ url: relay.url })
    await store(events, `${relay.url}/`)
  }
  await store([ofJob], 'wss://hideout.example/', { isPrivate: true })
  const stored = () => sql`select encode(id, 'hex') as id from events order by 1`
  const before = await stored()

  await migrate(sql, url)
  const context = await testContext(
    { synchronizer: { overrides }, http: { public_url: 'https://sonde.example' } },
    { db: { url } },
  )
  await new Initializer(context).runOnce(NEVER)
  await enabled(new Privacy(context))
  await eraseSome(sql, context.archive.terms, NEVER)
  expect(await stored()).toEqual(before)
  expect(await publicAmong(sql, before)).toEqual(
    idsOf([imported, importedAndSeen, shared, onOpen, onPolite, ofJob, lookalike, ...requests]),
  )
  expect(await sql`select from archive_relays where url ~ 'hideout'`).toHaveLength(0)
  expect(context.logs.filter(({ level }) => level === 40).map(({ msg }) => msg)).toEqual(
    expect.arrayContaining([
      expect.stringMatching(/^3 events became private/),
      expect.stringMatching(/^2 keys asked to vanish.*"relaysonde erase"/),
    ]),
  )

  expect(await releaseHeldRequests(sql, context.archive.terms)).toBe(2)
  await eraseSome(sql, context.archive.terms, NEVER)
  expect(await stored()).toEqual(before.filter(({ id }) => !idsOf(vanished).includes(id)))
})
