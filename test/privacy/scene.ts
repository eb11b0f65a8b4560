// One bot whose archive has every kind of event, each having come by the way that it would.
import { inject } from 'vitest'
import { ask as askBot } from '../../src/client/index.js'
import { now } from '../../src/runtime/clock.js'
import { ONCE } from '../../src/runtime/component.js'
import { Finder } from '../../src/services/finder/finder.js'
import { Synchronizer } from '../../src/services/synchronizer/synchronizer.js'
import { follows, list, seen } from '../feeds/world.js'
import { connectClient } from '../services/relay/own-relay.js'
import { makeEvent, makeKey } from '../support/events.js'
import { disable, openContext } from '../support/open-context.js'
import { withDatabaseName } from '../support/postgres.js'

const [author, recipient, fetcher, other] = [makeKey(), makeKey(), makeKey(), makeKey()]
const KEYS = { stranger: undefined, 'another key': other, author, recipient, fetcher }
const ANYONE = Object.keys(KEYS)

let serial = 0
const urlIn = (event) => event.tags.find(([name]) => name === 'p')[2]

/** Each names the recipient, and with that a relay of its own. */
function make(kind, { tags = [], key = author, ...fields } = {}) {
  const hint = ['p', recipient.pubkey, `wss://hint-${++serial}.example.com/`]
  const content = `a lighthouse, number ${serial}`
  return makeEvent(
    { kind, content, created_at: now() - 500 + serial, ...fields, tags: [['t', 'scene'], hint, ...tags] },
    key,
  )
}

const [deleted, deletedWrap] = [make(1), make(1059, { key: makeKey() })]
const guarded = make(1, { tags: [['-']] })
const [vanished, banned] = [makeKey(), makeKey()]

/** What it is, the event, where it is, and who may have it. */
const ROWS = [
  ['a note', make(1), ['open'], ANYONE],
  ['a note that members and strangers can read', make(1), ['members', 'open'], ANYONE],
  ['an old version', make(30_023, { tags: [['d', 'a']] }), ['open'], ANYONE, { isReplaced: true }],
  ['the version in force', make(30_023, { tags: [['d', 'a']] }), ['open'], ANYONE],
  ['a repost', make(6, { content: JSON.stringify(make(1)) }), ['open'], ANYONE],
  ['a note for members', make(1), ['members'], ['author']],
  ['a note that a relay hides from strangers without a word', make(1), ['mixed'], ['author']],
  ['a note on an unlisted relay, fetched by an encrypted job', make(1), ['unlisted'], ['author', 'fetcher']],
  ['a message', make(4), ['open'], ['author', 'recipient']],
  ['a message among members', make(4), ['members'], ['author', 'recipient']],
  ['a gift wrap', make(1059, { key: makeKey() }), ['open'], ['recipient']],
  ['an invite to a group', make(9009), ['open'], ['author', 'recipient']],
  ...[31_234, 1234, 30_024].map((kind) => [`a draft of kind ${kind}`, make(kind), ['open'], ['author']]),
  ['a protected note', guarded, ['open'], ['author']],
  ['a repost that embeds it', make(6, { key: other, content: JSON.stringify(guarded) }), ['open'], ['another key']],
  ['a deleted note', deleted, ['open'], []],
  ['its deletion', make(5, { tags: [['e', deleted.id]] }), ['open'], ANYONE],
  ['a gift wrap that its recipient deleted', deletedWrap, ['open'], []],
  ['that deletion', make(5, { key: recipient, tags: [['e', deletedWrap.id]] }), ['open'], ANYONE],
  ['an expired note', make(1, { tags: [['expiration', '5']] }), ['open'], []],
  ['a note by a key that vanished', make(1, { key: vanished }), ['open'], []],
  ['its request', make(62, { key: vanished, tags: [['relay', 'ALL_RELAYS']] }), ['open'], ANYONE],
  ['a note by a banned key', make(1, { key: banned }), ['open'], []],
].map(([what, event, where, viewers, more]) => ({ what, event, where, viewers, ...more }))

/** `provider` is a `sharedProvider`. `cleanUp` is given what has to end with the file. */
export async function setScene({ bot, key, relay, sql }, cleanUp) {
  const on = (name) => ROWS.flatMap(({ event, where }) => (where.includes(name) ? event : []))
  const members = await relay({ events: on('members'), auth: 'read', members: [key.pubkey], negentropy: 'real' })
  const mixed = await relay({ events: on('mixed'), auth: 'optional', members: [key.pubkey], hidesFromStrangers: true })
  const open = await relay({ auth: 'optional' })
  const unlisted = await relay({ events: on('unlisted'), path: '/hideout' })

  const viewers = []
  for (const [name, viewerKey] of Object.entries(KEYS)) {
    const client = await connectClient(bot.relayUrl, {}, cleanUp)
    if (viewerKey) await client.logIn(viewerKey)
    viewers.push({ name, key: viewerKey, client, live: (await client.query({ '#t': ['scene'] })).id })
  }
  const ask = (asker, job, options) =>
    askBot(job, { relays: [bot.relayUrl], provider: bot.pubkey, secretKey: asker?.secret, ...options })

  // A second process with the bot's key, so that the test decides when relays are read.
  const overrides = [members, mixed, open].map(({ url }) => ({ url }))
  const settings = { synchronizer: { overrides, concurrency: { workers: 1 } }, finder: { api: { enabled: false } } }
  const [{ name }] = await sql`select current_database() as name`
  const context = await openContext(withDatabaseName(inject('postgresUrl'), name), settings, key.secret)
  const synchronizer = new Synchronizer(context)
  await synchronizer.enable({ first: true, argument: ONCE })
  cleanUp(() => disable(synchronizer).then(context.close))
  await sql`insert into erasures (type, target, state, made_at) values ('person', decode(${banned.pubkey}, 'hex'), 'done', 0)`
  await synchronizer.runOnce(new AbortController().signal)
  // Newest first and in one page, so that no event is archived ahead of what hides it.
  open.add(on('open'))
  const sync = async ({ url }, request = {}) =>
    (await synchronizer.syncRange({ url, trust: true, since: 0, ...request })).report
  await sync(open)
  await ask(fetcher, 'sync-range', { inputs: [unlisted.url], encrypt: 'nip44' })

  // Someone whose app reads none of these relays, and who so misses the author's notes.
  const follower = makeKey()
  await seen(sql, [
    follows(follower, [author]),
    list(follower, 10_002, [['r', 'ws://127.0.0.1:1']]),
    list(follower, 10_000, []),
  ])

  let restoring: Promise<object[]>
  const restored = () => {
    restoring ??= relay().then(async (target) => {
      await ask(author, 'restore', { inputs: [target.url] })
      return target.find()
    })
    return restoring
  }
  const events = ROWS.map(({ event }) => event)
  const [onlyUnlisted] = on('unlisted')
  return {
    rows: ROWS,
    events,
    viewers,
    author,
    follower,
    bot,
    context,
    finder: new Finder(context),
    open,
    members,
    unlisted,
    onlyUnlisted,
    ask,
    sync,
    restored,
    urlIn,
  }
}
