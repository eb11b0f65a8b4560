import { hash } from 'node:crypto'
import { getToken } from 'nostr-tools/nip98'
import { describe, expect, test } from 'vitest'
import { now } from '../../src/runtime/clock.js'
import { Privacy } from '../../src/services/privacy/privacy.js'
import { AuthorsRequests } from '../../src/services/privacy/requests.js'
import { insertEvents } from '../../src/store/archive/events.js'
import { isDroppable } from '../../src/store/archive/removal.js'
import { archiveUsage } from '../../src/store/archive/usage.js'
import { STRANGER, visibleIds } from '../../src/store/archive/visibility.js'
import { ban, listBans, unban } from '../../src/store/erasure/bans.js'
import { eraseSome } from '../../src/store/erasure/erasing.js'
import { lastMark, marksAfter } from '../../src/store/erasure/marks.js'
import { toColumns } from '../../src/verifier/event-columns.js'
import { ownRelay } from '../services/relay/own-relay.js'
import { digestOf, relayWith, rig } from '../services/synchronizer/rig.js'
import { testApi } from '../support/api.js'
import { bulk } from '../support/archive.js'
import { enabled, testContext } from '../support/context.js'
import { idsOf, makeEvent, makeEvents, makeKey } from '../support/events.js'

const NEVER = new AbortController().signal
const [spammer, honest] = [makeKey(), makeKey()]
const person = ({ pubkey }) => ({ type: 'person', target: pubkey }) as const
const storedIds = async (sql) => (await sql`select encode(id, 'hex') as id from events order by 1`).map(({ id }) => id)
const only = (...relays) => ({ synchronizer: { overrides: relays.map(({ url }) => ({ url })) } })

async function eraseAll({ db, archive }) {
  while ((await eraseSome(db.sql, archive.terms, NEVER)) !== undefined);
}

/** Nothing refers to an event that is gone, and the running totals are those of the tables. */
async function expectBooksBalance(sql) {
  const [books] = await sql`
    select (select count(*) from (select seq from tag_index union select seq from sightings) refs
        where seq not in (select seq from events)) as orphans,
      (select sum(added - removed) from archive_growth)::bigint - (select count(*) from events) as events,
      (select coalesce(sum(events), 0) from archive_relays)::bigint - (select count(*) from sightings) as sightings`
  expect(books).toEqual({ orphans: 0, events: 0, sightings: 0 })
}

describe('on two synced relays', () => {
  const at = now() - 3000
  const spam = makeEvents(60, (n) => ({ key: spammer, created_at: at + 10 * n, tags: [['t', 'spam']] }))
  const notes = makeEvents(5, (n) => ({ key: honest, created_at: at + 700 + n }))

  /** One is compared by NIP-77, the other by COUNT. `sent` are the events that they send for anything but a probe. */
  async function twoRelays() {
    const sent = []
    const rewrite = (message) => {
      if (message[0] === 'EVENT') sent.push(message[2])
      return [message]
    }
    const events = [...spam, ...notes]
    return {
      sent,
      relays: [await relayWith({ events, rewrite, negentropy: 'real' }), await relayWith({ events, rewrite })],
    }
  }

  test('a banned author is absent after a restart and three cycles, is not fetched again, and returns when unbanned', async () => {
    const { relays, sent } = await twoRelays()
    const first = await rig(only(...relays))
    const { sql, context } = first
    await first.runOnce()
    const coverage = () => sql`select covered from sync_coverage order by relay_id`
    const covered = await coverage()
    await ban(sql, person(spammer), 'spam', context.archive.terms)
    expect(await visibleIds(sql, idsOf(spam), { pubkeys: [spammer.pubkey] })).toEqual([])
    await eraseAll(context)
    expect(await coverage()).toEqual(covered)

    const { runOnce, sync } = await rig(only(...relays), { beside: first })
    sent.length = 0
    for (let cycle = 0; cycle < 3; cycle++) expect(await runOnce()).toMatchObject({ stored: 0, incomplete: 0 })
    expect(sent.filter(({ pubkey }) => pubkey === spammer.pubkey).length).toBeLessThan(10)
    // A job's answer is about the relay, and says what the archive left out.
    for (const relay of relays) {
      const digest = digestOf([...spam, ...notes])
      expect(await sync(relay, { until: now() })).toMatchObject({
        found: 65,
        excluded: 60,
        stored: 0,
        complete: true,
        digest,
      })
    }
    expect(await insertEvents(sql, toColumns(spam))).toMatchObject({
      stored: 0,
      barred: expect.arrayContaining(idsOf(spam)),
    })
    expect(await storedIds(sql)).toEqual(idsOf(notes))
    await expectBooksBalance(sql)

    expect(await unban(sql, person(spammer))).toBe(true)
    expect(await sql`select from sync_coverage where covered @> ${spam[7].created_at}::bigint`).toHaveLength(0)
    await runOnce()
    expect(await storedIds(sql)).toEqual(idsOf([...spam, ...notes]))
  })

  test('storage.exclude keeps kinds and authors out, fetches them once, and lets them in when it names them no more', async () => {
    const { relays, sent } = await twoRelays()
    const likes = makeEvents(30, (n) => ({ key: honest, kind: 7, created_at: at + n }))
    for (const relay of relays) relay.add(likes)
    const first = await rig({ ...only(...relays), storage: { exclude: { kinds: [7], authors: [spammer.pubkey] } } })
    await first.runOnce()
    sent.length = 0
    for (let cycle = 0; cycle < 2; cycle++) await first.runOnce()
    expect(sent.filter(({ id }) => !idsOf(notes).includes(id)).length).toBeLessThan(10)
    expect(await first.storedIds()).toEqual(idsOf(notes))

    const later = await rig(
      { ...only(...relays), storage: { exclude: { authors: [spammer.pubkey] } } },
      { beside: first },
    )
    await enabled(new Privacy(later.context))
    await later.runOnce()
    expect(await first.storedIds()).toEqual(idsOf([...notes, ...likes]))
  })
})

test('a large erasure goes in batches, lets a small one and writers by, and is finished by another process', async () => {
  const context = await testContext()
  const { sql } = context.db
  const { terms } = context.archive
  const [many, [one, late]] = [bulk(2100, 1000, () => ({ pubkey: spammer.pubkey, content: '' })), bulk(2, 1000)]
  await insertEvents(sql, toColumns([...many, one]))
  await ban(sql, person(spammer), null, terms)
  expect(await eraseSome(sql, terms, NEVER)).toBe(1000)
  expect(await listBans(sql)).toMatchObject([{ erased: 1000, erasing: true }])
  expect(await insertEvents(sql, toColumns([late]))).toMatchObject({ stored: 1 })
  await ban(sql, person(one), null, terms)
  expect(await eraseSome(sql, terms, NEVER)).toBe(1001)

  await enabled(new Privacy(await testContext({}, context)))
  await expect.poll(() => listBans(sql)).toMatchObject([{ erased: 1 }, { erased: 2100, erasing: false }])
  expect(await storedIds(sql)).toEqual([late.id])
  await expectBooksBalance(sql)
})

test('marks come in order from a cursor, and a banned deletion goes on hiding', async () => {
  const { db, archive } = await testContext()
  const { sql } = db
  const note = makeEvent({}, honest)
  const address = `30023:${honest.pubkey}:a`
  const deletion = (created_at, tag) => makeEvent({ kind: 5, created_at, tags: [tag] }, honest)
  const [ofNote, ofArticle] = [deletion(9, ['e', note.id]), deletion(10, ['a', address])]
  for (const events of [[note, ofNote], [ofArticle]]) await insertEvents(sql, toColumns(events))
  await ban(sql, { type: 'event', target: ofNote.id }, null, archive.terms)
  await insertEvents(sql, toColumns([makeEvent({ kind: 62, created_at: 7, tags: [['relay', 'ALL_RELAYS']] }, spammer)]))
  await ban(sql, { type: 'kind', target: 7 }, null, archive.terms)
  await ban(sql, person(spammer), null, archive.terms)
  await insertEvents(sql, toColumns([deletion(11, ['a', address])]))

  const marks = []
  for (let page = await marksAfter(sql, 0, 2); page.length > 0; page = await marksAfter(sql, page.at(-1).mark, 2))
    marks.push(...page)
  expect(marks.map(({ mark, ...rest }) => rest)).toEqual([
    { type: 'deletion', pubkey: honest.pubkey, target: note.id, until: 9 },
    { type: 'event', id: ofNote.id },
    { type: 'vanish', pubkey: spammer.pubkey, until: 7 },
    { type: 'person', pubkey: spammer.pubkey },
    { type: 'deletion', pubkey: honest.pubkey, target: hash('sha256', address), until: 11 },
  ])
  expect(await lastMark(sql)).toBe(marks.at(-1).mark)
  expect(await storedIds(sql)).not.toContain(ofNote.id)
  expect(await visibleIds(sql, [note.id], STRANGER)).toEqual([])
})

describe('the own relay', () => {
  async function relayThatTakesRequests() {
    const otherwise = async () => ({ ok: false, message: 'blocked: it names no job of yours' })
    const own = await ownRelay({ accept: (event) => requests.accept(event) })
    const requests = new AuthorsRequests(own.context, { otherwise, ownUrls: () => [own.url] })
    await enabled(new Privacy(own.context))
    const client = await own.connect()
    return { ...own, client, write: async (event) => (await client.ask(event.id, 'EVENT', event)).slice(2) }
  }
  const wrapTo = ({ pubkey }, created_at) => makeEvent({ kind: 1059, created_at, tags: [['p', pubkey]] }, makeKey())

  test("takes a request to vanish, and erases for good the key's events, its deletions and the wraps to it", async () => {
    const { archive, own, sql, url, write } = await relayThatTakesRequests()
    const leaver = makeKey()
    const by = (kind, created_at, tags = []) => makeEvent({ kind, created_at, tags }, leaver)
    const gone = [by(1, 100), by(0, 50), by(0, 60), by(5, 90, [['e', hash('sha256', '')]]), wrapTo(leaver, 99)]
    const staying = [
      by(1, 101),
      wrapTo(leaver, 101),
      wrapTo(honest, 99),
      makeEvent({ created_at: 5, tags: [['p', leaver.pubkey]] }),
    ]
    await archive([...gone, ...staying])
    await own([wrapTo(leaver, 98)])

    expect(await write(by(62, 100, [['relay', 'wss://elsewhere.example']]))).toEqual([
      false,
      expect.stringContaining(url),
    ])
    expect(await write(by(62, now() + 9000, [['relay', url]]))).toEqual([false, expect.stringContaining('clock')])
    const unknown = makeEvent({ kind: 62, tags: [['relay', url]] }, makeKey())
    expect(await write(unknown)).toEqual([false, expect.stringMatching(/^blocked: this relay holds no event of yours/)])
    const request = by(62, 100, [['relay', `${url}/`]])
    expect(await write(request)).toEqual([true, ''])
    await expect.poll(() => storedIds(sql)).toEqual(idsOf([...staying, request]))
    expect(await sql`select from own_events`).toHaveLength(0)

    // Neither a deletion of the request, nor its leaving the archive, undoes it.
    await write(by(5, 200, [['e', request.id]]))
    await sql`select remove_events(array(select seq from events where kind = 62), false, 0, false, 0)`
    expect(await archive(gone)).toMatchObject({ stored: 0 })
    await expectBooksBalance(sql)
  })

  test("takes a deletion from an author or a wrap's recipient, which hides and is not dropped", async () => {
    const { archive, sql, write } = await relayThatTakesRequests()
    const recipient = makeKey()
    const [note, wrap, others] = [makeEvent({}, honest), wrapTo(recipient, 5), makeEvent({}, spammer)]
    await archive([note, wrap, others])
    const deletion = (key) => makeEvent({ kind: 5, tags: [note, wrap, others].map(({ id }) => ['e', id]) }, key)
    expect(await write(deletion(makeKey()))).toEqual([false, expect.stringMatching(/^blocked/)])
    for (const key of [honest, recipient]) expect(await write(deletion(key))).toEqual([true, ''])
    const viewer = { pubkeys: [honest.pubkey, recipient.pubkey] }
    expect(await visibleIds(sql, idsOf([note, wrap, others]), viewer)).toEqual([others.id])
    expect(await storedIds(sql)).toHaveLength(5)
    expect(await sql`select from events e where kind = 5 and ${isDroppable(sql, [])}`).toHaveLength(0)
  })
})

test('NIP-86 lets admins, and nobody else, ban and unban', async () => {
  const admin = makeKey()
  const { api, call, context } = await testApi({
    admin: { allowed_pubkeys: [admin.pubkey] },
    storage: { exclude: { kinds: [9] } },
  })
  await enabled(new Privacy(context))
  const { sql } = context.db
  let serial = 0
  async function manage(method, params = [], { key = admin, url = api.url, isBound = true } = {}) {
    const body = { method, params }
    const sign = (draft) => makeEvent({ ...draft, content: `${serial++}` }, key)
    const token = await getToken(url, 'POST', sign, true, isBound ? body : undefined)
    const headers = { 'Content-Type': 'application/nostr+json+rpc', Authorization: token }
    const response = await call('/', { method: 'POST', headers, body: JSON.stringify(body) })
    return response.status === 200 ? response.body : response.status
  }
  const [note, spam, like] = [makeEvent({}, honest), makeEvent({}, spammer), makeEvent({ kind: 7 }, honest)]
  const store = async (...events) => (await insertEvents(sql, toColumns(events))).stored
  await store(note, spam)

  for (const wrong of [{ key: honest }, { url: 'wss://elsewhere.example' }, { isBound: false }]) {
    expect(await manage('banpubkey', [spammer.pubkey], wrong)).toBe(401)
  }
  expect(await listBans(sql)).toEqual([])
  expect((await manage('supportedmethods', [], { url: `${api.url.replace('http', 'ws')}/` })).result).toHaveLength(8)
  for (const [method, ...params] of [
    ['banpubkey', spammer.pubkey, 'spam\u0000'],
    ['banevent', note.id],
    ['disallowkind', 7],
  ]) {
    expect(await manage(method, params)).toEqual({ result: true })
  }
  expect(await manage('listbannedpubkeys')).toEqual({
    result: [{ pubkey: spammer.pubkey, reason: expect.stringMatching(/^spam/) }],
  })
  expect(await manage('listbannedevents')).toEqual({ result: [{ id: note.id, reason: '' }] })
  await expect.poll(() => storedIds(sql)).toEqual([])
  expect(await store(note, spam, like)).toBe(0)
  for (const [method, ...params] of [
    ['unbanpubkey', spammer.pubkey],
    ['allowevent', note.id],
    ['allowkind', 7],
  ]) {
    expect(await manage(method, params)).toEqual({ result: true })
  }
  expect(await store(note, spam, like)).toBe(3)

  expect(await manage('allowkind', [9])).toEqual({ error: expect.stringContaining('storage.exclude') })
  expect(await manage('banevent', ['nonsense'])).toEqual({ error: expect.stringContaining('64 hex digits') })
  expect(await manage('constructor')).toEqual({ error: expect.stringContaining('no such method') })
  const asking = {
    Origin: 'https://panel.example',
    'Access-Control-Request-Method': 'POST',
    'Access-Control-Request-Headers': 'authorization',
  }
  const { headers } = await fetch(api.url, { method: 'OPTIONS', headers: asking })
  expect([headers.get('Access-Control-Allow-Methods'), headers.get('Access-Control-Allow-Headers')]).toEqual([
    expect.stringContaining('POST'),
    'authorization',
  ])
})

test('usage is exact for a small archive, and close from a sample of a large one', async () => {
  const { sql } = (await testContext()).db
  expect(await archiveUsage(sql, 5)).toMatchObject({ events: 0, kinds: [], relays: [], restricted: { events: 0 } })
  await sql`insert into archive_relays (url, private) values ('wss://a.example/', false), (veiled_url('wss://b.example/'), true)`
  const events = bulk(3000, 1000, (at) => ({
    content: 'x'.repeat(200),
    ...(at % 3 === 0 && { kind: 7, pubkey: spammer.pubkey }),
  }))
  await insertEvents(sql, toColumns(events), 1)
  await insertEvents(sql, toColumns(events.slice(0, 600)), 2)
  expect(await archiveUsage(sql, 2)).toMatchObject({
    events: 3000,
    estimated: false,
    kinds: [
      { kind: 1, events: 2000 },
      { kind: 7, events: 1000 },
    ],
    authors: [{ pubkey: spammer.pubkey, events: 1000 }, { events: 1 }],
    relays: [
      { url: 'wss://a.example/', events: 3000, only: { events: 2400 } },
      { url: null, events: 600, only: { events: 0 } },
    ],
  })
  const sampled = await archiveUsage(sql, 1, 40)
  expect(sampled).toMatchObject({ events: 3000, estimated: true, authors: [{ pubkey: spammer.pubkey }] })
  expect(Math.abs(sampled.authors[0].events - 1000)).toBeLessThan(100)
})
