import { cpSync, mkdirSync, readdirSync, renameSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, onTestFinished, test, vi } from 'vitest'
import { now } from '../../src/runtime/clock.js'
import { makePublic } from '../../src/store/archive/audiences.js'
import { ban } from '../../src/store/erasure/bans.js'
import { NO_TERMS } from '../../src/store/erasure/terms.js'
import { storeCheck } from '../support/checks.js'
import { testContext } from '../support/context.js'
import { idsOf, makeEvent, makeEvents, makeKey } from '../support/events.js'
import { filesIn, newFolder, siteOf } from './site.js'

const [A, B, C] = ['wss://a.example.com/', 'wss://b.example.com/', 'wss://c.example.org/']
const JANUARY = Date.UTC(2024, 0, 31, 23, 59, 59) / 1000
const pairs = (sightings) => sightings.map(({ id, relay }) => `${id} ${relay}`).sort()
const seenOn = (relay, events) => events.map(({ id }) => ({ id, relay }))

test('a run writes each table by month, and later runs only what is new', async () => {
  const site = siteOf(await testContext())
  const [january, february, imported] = [0, 1, 2].map((second) => makeEvent({ created_at: JANUARY + second }))
  await site.store([january, february], A)
  await site.store([imported])
  await storeCheck(site.sql, A, { checkedAt: JANUARY, nip11: { software: 'strfry' } })
  expect((await site.run()).added).toEqual({ events: 3, sightings: 2, checks: 1 })
  const first = filesIn(site.folder)
  expect(first.map((name) => name.replace(/\/[^/]*$/, ''))).toEqual([
    'checks/month=2024-01',
    'events/month=2024-01',
    'events/month=2024-02',
    `sightings/month=${new Date().toISOString().slice(0, 7)}`,
  ])
  const events = await site.rows('events')
  expect(events[0]).toEqual({ ...january, seq: expect.any(Number), first_seen: expect.closeTo(now(), -3), exact: null })
  expect(events.find(({ id }) => id === imported.id).first_seen).toBeNull()
  expect(await site.rows('checks')).toEqual([
    {
      relay: A,
      checked_at: JANUARY,
      online: true,
      readable: true,
      writable: true,
      rtt_open: 30,
      rtt_read: 20,
      rtt_write: 25,
      software: 'strfry',
    },
  ])

  expect((await site.run()).added).toEqual({ events: 0, sightings: 0, checks: 0 })
  expect(filesIn(site.folder)).toEqual(first)

  const later = makeEvent()
  await site.store([january, later], B)
  await site.store([february, later], A)
  await storeCheck(site.sql, A, { online: false })
  expect((await site.run()).added).toEqual({ events: 1, sightings: 3, checks: 1 })
  expect(filesIn(site.folder)).toEqual(expect.arrayContaining(first))
  expect(pairs(await site.rows('sightings'))).toEqual(
    pairs([...seenOn(A, [january, february, later]), ...seenOn(B, [january, later])]),
  )
  expect(await site.sql`select from late_sightings`).toHaveLength(0)
})

test('sightings that come during a run are written once', async () => {
  const site = siteOf(await testContext())
  const events = makeEvents(5)
  await site.store(events, A)
  // A run that has only erased has set out to read these events, and has not.
  await site.run({ work: { erase: true, write: false } })
  await site.store(events, B)
  let storing: Promise<void>
  await site.run({ onProgress: () => (storing ??= site.store(events, C)) })
  await storing
  await site.run()
  expect(pairs(await site.rows('sightings'))).toEqual(pairs([A, B, C].flatMap((relay) => seenOn(relay, events))))
})

test('it holds only what a stranger may have, and loses a relay that is later unlisted or denied', async () => {
  const secret = 'wss://home.example.net/secret-path'
  const context = await testContext({ nostr: { unlisted_relays: [secret] } })
  const site = siteOf(context)
  const open = [makeEvent(), makeEvent({ kind: 0, created_at: now() - 9 }), makeEvent({ kind: 0 })]
  const [deleted, restricted] = makeEvents(2)
  const deletion = makeEvent({ kind: 5, tags: [['e', deleted.id]] })
  const hidden = [
    ...[4, 1059, 31_234].map((kind) => makeEvent({ kind })),
    makeEvent({ tags: [['-']] }),
    makeEvent({ tags: [['expiration', String(now() - 1)]] }),
    deleted,
  ]
  await site.store([...open, ...hidden, deletion], A)
  await site.store([restricted], A, { restricted: new Set([restricted.id]) })
  await site.store(open, secret)
  await site.store(open, 'wss://customer.example.net/', { isPrivate: true })
  for (const url of [A, B, C, secret]) await storeCheck(site.sql, url)
  await site.run()
  await site.store([...hidden, open[0]], B)
  await site.store([open[0]], C)
  await site.store([deletion], secret)
  await site.run()
  expect(idsOf(await site.rows('events'))).toEqual(idsOf([...open, deletion]))
  expect(pairs(await site.rows('sightings'))).toEqual(
    pairs([...seenOn(A, [...open, deletion]), ...seenOn(B, [open[0]]), ...seenOn(C, [open[0]])]),
  )
  expect((await site.rows('checks')).map(({ relay }) => relay)).toEqual([A, B, C])

  const [{ seq }] = await site.sql`select seq from events where readers is not null`
  await makePublic(site.sql, [seq])
  context.config.nostr.unlisted_relays.push(B)
  context.config.network.deny_hosts.push('example.org')
  await site.run()
  expect(pairs(await site.rows('sightings'))).toEqual(pairs(seenOn(A, [...open, deletion, restricted])))
  expect((await site.rows('checks')).map(({ relay }) => relay)).toEqual([A])
})

test('bans, deletions, requests to vanish and expiry rewrite files, when the archive has dropped all of it', async () => {
  const site = siteOf(await testContext())
  const [author, banned, vanished, stranger] = [1, 2, 3, 4].map(() => makeKey())
  const article = (created_at, name = 'one') => makeEvent({ kind: 30_023, created_at, tags: [['d', name]] }, author)
  const gone = {
    bannedEvent: makeEvent({}, author),
    ofBanned: makeEvent({}, banned),
    deleted: makeEvent({}, author),
    oldVersion: article(now() - 500),
    ofVanished: makeEvent({ created_at: now() - 500 }, vanished),
    expiring: makeEvent({ tags: [['expiration', String(now() + 3000)]] }, author),
  }
  const staying = {
    namedByStranger: makeEvent({}, author),
    newVersion: article(now()),
    otherArticle: article(now() - 500, 'two'),
    afterVanishing: makeEvent({}, vanished),
    notYetExpired: makeEvent({ tags: [['expiration', String(now() + 9000)]] }, author),
    untouched: makeEvent({ created_at: JANUARY }, stranger),
  }
  const all = [...Object.values(gone), ...Object.values(staying)]
  await site.store(all, A)
  await site.run()
  const [untouchedFile] = filesIn(site.folder, 'events')
  expect(await site.drop(all)).toBe(all.length)

  const tags = [
    ['e', gone.deleted.id],
    ['a', `30023:${author.pubkey}:one`],
  ]
  const droppedRequests = [
    makeEvent({ kind: 5, created_at: now() - 100, tags }, author),
    makeEvent({ kind: 5, tags: [['e', staying.namedByStranger.id]] }, stranger),
  ]
  const vanishing = makeEvent({ kind: 62, created_at: now() - 100, tags: [['relay', 'ALL_RELAYS']] }, vanished)
  await site.store([...droppedRequests, vanishing], A)
  expect(await site.drop(droppedRequests)).toBe(2)
  await ban(site.sql, { type: 'event', target: gone.bannedEvent.id }, null, NO_TERMS)
  await ban(site.sql, { type: 'person', target: banned.pubkey }, null, NO_TERMS)
  vi.setSystemTime(Date.now() + 6_000_000)
  onTestFinished(() => void vi.useRealTimers())

  expect((await site.run()).erased).toBe(6)
  const left = idsOf([...Object.values(staying), vanishing])
  expect(idsOf(await site.rows('events'))).toEqual(left)
  expect(idsOf(await site.rows('sightings'))).toEqual(left)
  expect(filesIn(site.folder)).toContain(untouchedFile)
  expect(await site.sql`select from dropped_deletions`).toHaveLength(0)
})

test('an event that is fetched again is not written again, nor one whose deletion only the dataset still has', async () => {
  const site = siteOf(await testContext())
  const [old, deleted, fresh] = [0, 1, 2].map((second) => makeEvent({ created_at: JANUARY - second }))
  const deletion = makeEvent({ kind: 5, tags: [['e', deleted.id]] })
  const idle = makeEvent({ kind: 5, tags: [['e', fresh.id]] }, makeKey())
  await site.store([old, deletion, idle], A)
  await site.run()
  await site.drop([old, deletion, idle])
  await site.store([old, deleted, fresh], B)
  expect((await site.run()).added.events).toBe(1)
  expect(idsOf(await site.rows('events'))).toEqual(idsOf([old, deletion, idle, fresh]))
  expect(pairs(await site.rows('sightings'))).toEqual(
    pairs([...seenOn(A, [old, deletion, idle]), ...seenOn(B, [old, fresh])]),
  )
})

test('a dataset can be moved, and is refused to another database until that adopts it', async () => {
  const first = await testContext()
  const events = makeEvents(6)
  const site = siteOf(first)
  await site.store(events.slice(0, 3), A)
  await site.run()
  const moved = siteOf(first)
  renameSync(site.folder, moved.folder)
  await expect(site.run()).rejects.toThrow('it is empty, but was written to before')
  await site.store([events[3]], A)
  expect((await moved.run()).added.events).toBe(1)

  // As after the database was restored from a backup.
  await site.sql`update datasets set run = run - 1`
  await expect(moved.run()).rejects.toThrow('--adopt')
  const other = siteOf(await testContext(), moved.folder)
  await other.store(events.slice(2), B)
  await expect(other.run()).rejects.toThrow('--adopt')
  expect((await other.run({ adopts: true })).added.events).toBe(2)
  expect(idsOf(await other.rows('events'))).toEqual(idsOf(events))
})

test('a place that holds something else, or a dataset that was tampered with, is refused and left as it is', async () => {
  const context = await testContext()
  const site = siteOf(context)
  await site.store(makeEvents(2), A)
  await site.run()
  const [file] = filesIn(site.folder)
  const cases = {
    'it holds something other than a dataset': (folder) => {
      rmSync(folder, { recursive: true })
      mkdirSync(join(folder, 'photos'), { recursive: true })
      writeFileSync(join(folder, 'photos', 'cat.jpg'), '')
    },
    'its dataset.json is gone': (folder) => rmSync(join(folder, 'dataset.json')),
    'its dataset.json is older than': (folder) => cpSync(join(folder, file), join(folder, file.replace(/\/0/, '/9'))),
    [`1 file of it is gone or changed (${file})`]: (folder) => rmSync(join(folder, file)),
  }
  for (const [message, spoil] of Object.entries(cases)) {
    const copy = siteOf(context, newFolder())
    cpSync(site.folder, copy.folder, { recursive: true })
    spoil(copy.folder)
    const before = readdirSync(copy.folder, { recursive: true })
    await expect(copy.run()).rejects.toThrow(message)
    expect(readdirSync(copy.folder, { recursive: true })).toEqual(before)
  }
  await expect(siteOf(context, join(site.folder, file)).run()).rejects.toThrow('it is not a folder')
})

test('one process writes at a time', async () => {
  const context = await testContext()
  const site = siteOf(context)
  const lease = await (await testContext({}, context)).cluster.lease(['dataset'])
  expect(await site.runAsBot()).toBeUndefined()
  await lease.release()
  expect(await site.runAsBot()).toMatchObject({ total: { files: 0 } })
})
