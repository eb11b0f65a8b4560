// One table of relays, and every user of the client against each: a habit learnt for one is learnt for all.
import { afterAll, describe, expect, inject, test } from 'vitest'
import { listenForMessages } from '../../src/doors/chat/listener.js'
import { Inbox } from '../../src/doors/nip90/inbox.js'
import { Wallet } from '../../src/jobs/payments/wallet.js'
import { ONCE } from '../../src/runtime/component.js'
import { sharedController } from '../../src/runtime/signals.js'
import { Feed } from '../../src/services/consensus/feed.js'
import { Prober } from '../../src/services/monitor/probe.js'
import { Publisher } from '../../src/services/publisher/publisher.js'
import { Bunker } from '../../src/services/signer/bunker.js'
import { SignerSlot } from '../../src/services/signer/signer-slot.js'
import { Synchronizer } from '../../src/services/synchronizer/synchronizer.js'
import { publish } from '../../src/store/publishing/outbox.js'
import { decrypt, encrypt } from '../support/customer.js'
import { makeEvent, makeEvents, makeKey } from '../support/events.js'
import { openContext } from '../support/open-context.js'
import { createDatabase } from '../support/postgres.js'
import { type RelayOptions, startRelay } from '../support/relay.js'
import { scratchFolder } from '../support/scratch.js'

const BEHAVIOURS: Record<string, RelayOptions> = {
  'is ordinary': {},
  compresses: { compress: true, negentropy: 'real' },
  'caps pages, with exclusive bounds and no COUNT': { cap: 20, exclusive: 'both', count: 'unknown' },
  'is served only at /inbox': { path: '/inbox' },
  'is served only at /nostr/': { path: '/nostr/' },
  'wants a token in its URL': { path: '/?token=abc' },
  'wants a login': { auth: 'all', lateChallenge: true, reasonPrefix: 'ERROR: ' },
  'compares the URL in AUTH exactly': { auth: 'all', exactAuthUrl: true },
  'holds requests until the login': { auth: 'all', beforeLogin: 'held', challengeDelay: 30 },
  'asks for a login by NOTICE': { auth: 'all', beforeLogin: 'notice', lateChallenge: true },
  'drops the first frame of each connection': { dropsFirst: 1 },
  'wants two of kinds, authors and tags': { wantsTwoFields: true, count: 'unknown' },
  'refuses more than three kinds': { maxKinds: 3 },
  'ignores more than ten kinds': { longLists: { kinds: 10, how: 'empty' } },
  'ignores limit': { ignoresLimit: true },
  'takes two subscriptions fewer than nostream': { maxSubscriptions: 8 },
}
const KINDS = Array.from({ length: 12 }, (_, index) => 5760 + index)

const [author, service, bot] = ['author', 'service', 'bot'].map((name) => makeKey(name))
const notes = makeEvents(240, (index) => ({ kind: [1, 7, 5771][index % 3], created_at: 1000 + index, key: author }))
const request = () => makeEvent({ kind: 5771, tags: [['p', bot.pubkey]] })
const wrap = (age) =>
  makeEvent({ kind: 1059, tags: [['p', bot.pubkey]], created_at: Math.floor(Date.now() / 1000) - age })
const report = (name) =>
  makeEvent({ kind: 30166, tags: [['d', `wss://${name}.example`]], content: String(Math.random()) })

/** A wallet and a signer that live inside the relay, and so need no client of their own. */
function replyTo({ id, kind, pubkey, content }) {
  if (kind !== 23194 && kind !== 24133) return []
  const cipher = kind === 23194 ? 'nip04' : 'nip44'
  const call = JSON.parse(decrypt(cipher, service, pubkey, content))
  const results = { connect: 'ack', get_public_key: author.pubkey, lookup_invoice: { state: 'settled' } }
  const body = JSON.stringify({ id: call.id, result: results[call.method] ?? 'null' })
  const fields = { tags: Object.entries({ p: pubkey, e: id }), content: encrypt(cipher, service, pubkey, body) }
  return [makeEvent({ kind: kind === 23194 ? 23195 : kind, ...fields }, service)]
}

const relays = await Promise.all(
  Object.entries(BEHAVIOURS).map(async ([name, options]) => {
    const stored = { request: request(), report: report('stored'), wrap: wrap(150_000) }
    const write = (event) => void setImmediate(() => replyTo(event).map((reply) => relay.broadcast(reply)))
    const relay = await startRelay({ ...options, events: [...notes, ...Object.values(stored)], write })
    return { name, relay, stored }
  }),
)
const urls = relays.map(({ relay }) => relay.url)
const [database, folder, stop] = [await createDatabase(inject('postgresUrl')), scratchFolder(), sharedController()]
const settings = { data_dir: folder.path, nostr: { relays: urls }, synchronizer: { concurrency: { workers: 1 } } }
const context = await openContext(database.url, settings, bot.secret)
const [synchronizer, publisher] = [
  new Synchronizer(context),
  new Publisher(context, { answerMs: 4000, sweepMs: 15_000, idleMs: 30_000 }),
]
const prober = new Prober(context.dialer, context.config.monitor.timeouts, () => null, context.relays)
const heard = new Set()
const background = context.supervisor.begin('dvm')
const door = { jobs: KINDS.map((kind) => ({ kind })), has: (id) => heard.has(id) }
const inbox = new Inbox(context, door, { jobs: [], providers: [] }, async ({ id }) => heard.add(id), background)
await synchronizer.enable({ argument: ONCE })
publisher.enable({})
inbox.open()
afterAll(async () => {
  stop.abort()
  await Promise.all([
    background.stop(),
    synchronizer.disable(),
    publisher.disable(),
    ...relays.map(({ relay }) => relay.stop()),
  ])
  await context.close()
  await database.drop()
  folder.remove()
})

describe.concurrent.for(relays)('a relay that $name', ({ name, relay, stored }) => {
  const isConfigOnly = name.includes('token')

  test('is synced whole', async ({ expect }) => {
    const range = { url: relay.url, trust: isConfigOnly, since: 0, until: 2000, kinds: [1, 7, ...KINDS] }
    const narrow = relay.options.wantsTwoFields ? { kinds: undefined, authors: [author.pubkey] } : {}
    const { report } = await synchronizer.syncRange({ ...range, ...narrow })
    expect(report).toMatchObject({ found: notes.length, gaps: [] })
  })

  // A check is what any stranger would get.
  if (!isConfigOnly)
    test('is checked', async ({ expect }) => {
      const url = new URL(relay.url.replace(/(\w)\/$/, '$1')).href
      const { check } = await prober.probe(url, { trusted: false, signal: stop.signal })
      expect(check).toMatchObject({ url, online: true, readable: true, writable: true, nip11: { name: 'Test relay' } })
      expect(check.requirements.auth).toBe(relay.options.auth !== undefined)
    })

  test('brings stored jobs, and new ones', async ({ expect }) => {
    await expect.poll(() => heard.has(stored.request.id)).toBe(true)
    const live = request()
    await expect.poll(() => relay.broadcast(live) > 0 && heard.has(live.id)).toBe(true)
    expect(inbox.health().detail ?? '').not.toContain(`:${relay.port}`)
  })

  test('brings stored messages, and new ones that are dated back', async ({ expect }) => {
    const taken = new Set()
    const door = { oldest: () => 1, has: (id) => taken.has(id), take: async ({ id }) => taken.add(id) }
    const home = context.relays.to({ url: relay.url, trusted: true }, { signer: context.signer, signal: stop.signal })
    listenForMessages(context, home, door, background, stop.signal)
    await expect.poll(() => taken.has(stored.wrap.id)).toBe(true)
    const live = wrap(160_000)
    await expect.poll(() => relay.broadcast(live) > 0 && taken.has(live.id)).toBe(true)
  })

  test('takes what is published', async ({ expect }) => {
    const event = makeEvent({ kind: 7000 }, bot)
    await publish(context.db.sql, [{ event, relays: [{ url: relay.url, trusted: true }] }])
    await expect.poll(() => relay.find({ ids: [event.id] })).toEqual([event])
  })

  // Such a relay serves no reports to those who do not know their authors.
  if (!relay.options.wantsTwoFields)
    test('brings stored reports, and new ones', async ({ expect }) => {
      const taken = new Set()
      void new Feed(context, relay.url, async (events) => events.map(({ id }) => taken.add(id))).following.lead(
        stop.signal,
      )
      await expect.poll(() => taken.has(stored.report.id)).toBe(true)
      const live = report('live')
      await expect.poll(() => relay.broadcast(live) > 0 && taken.has(live.id)).toBe(true)
    })

  test('carries the calls to a wallet', async ({ expect }) => {
    const query = new URLSearchParams({ relay: relay.url, secret: Buffer.from(makeKey().secret).toString('hex') })
    const wallet = new Wallet(`nostr+walletconnect://${service.pubkey}?${query}`, context.relays)
    expect(await wallet.isSettled('00', stop.signal).finally(() => wallet.close())).toBe(true)
  })

  test('carries the calls to a signer', async ({ expect }) => {
    const slot = new SignerSlot()
    const bunker = new Bunker(slot, context, `bunker://${service.pubkey}?${new URLSearchParams({ relay: relay.url })}`)
    await bunker.enable()
    expect(slot.pubkey).toBe(author.pubkey)
    bunker.disable()
  })
})

test('a configured URL is dialled only as it is written, and what was learnt of the others is stored', async () => {
  const { relay } = relays.find(({ name }) => name.includes('token'))
  expect(new Set(relay.requests.map(({ url }) => url))).toEqual(new Set(['/?token=abc']))
  const rows = await database.sql`select url, habits from relay_habits`
  expect(JSON.stringify(rows)).not.toContain('token')
  expect(
    rows
      .filter(({ habits }) => habits.kinds)
      .map(({ habits }) => habits.kinds[0])
      .toSorted(),
  ).toEqual([10, 3])
})
