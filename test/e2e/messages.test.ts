import { randomBytes } from 'node:crypto'
import NDK, { giftUnwrap, giftWrap, NDKEvent, NDKPrivateKeySigner } from '@nostr-dev-kit/ndk'
import { getPow } from 'nostr-tools/nip13'
import { afterAll, describe, expect, test, vi } from 'vitest'
import { DAY, now } from '../../src/runtime/clock.js'
import { correspondent } from '../support/correspondent.js'
import { encrypt, makeRequest, tag } from '../support/customer.js'
import { forge, makeEvent, makeEvents, makeKey } from '../support/events.js'
import { sharedProvider } from '../support/provider.js'
import { startWallet } from '../support/wallet.js'

const DENIED = '127.0.9.1'
const wallet = await startWallet()
afterAll(wallet.stop)
const provider = await sharedProvider({
  homes: [{}, { auth: 'read' }],
  settings: {
    network: { deny_hosts: [DENIED] },
    dvm: { prices: { 'relay-report': 21_000 }, rate_limit: { per_minute: 8 } },
  },
  env: { LOG_LEVEL: 'trace', NWC_URL: wallet.url },
})
const { bot, client, home, key: botKey, relay, site, sql } = provider
const [open, guarded] = home
const denied = await relay({ host: DENIED })
// These tests run side by side, and `expect.poll` belongs to whichever began last.
const poll = (read) =>
  new Proxy(
    {},
    {
      get: (_, matcher) => (value) =>
        vi.waitFor(async () => expect(await read())[matcher](value), { timeout: 45_000, interval: 25 }),
    },
  )
const person = (scheme?) => correspondent(bot.pubkey, scheme)
const hears = (who, on = open) => poll(() => who.read(on))
const like = (...patterns) => patterns.map((pattern) => expect.stringMatching(pattern))
const makeDue = ({ url }) => sql`update watches set checked_at = checked_at - 400 where url = ${`${url}/`}`

/** The bot's answer to one message. */
async function exchange(who, text) {
  const before = who.read(open)
  open.add(who.write(text))
  await hears(who).toHaveLength(before.length + 1)
  const after = who.read(open)
  for (const known of before) after.splice(after.indexOf(known), 1)
  return after[0]
}

/** Whatever was sent before this has been dealt with. */
async function settle(on = open) {
  const last = person()
  on.add(last.write('locate x'))
  await hears(last, on).toHaveLength(1)
}

/** A gift wrap made by hand, so that each layer can be wrong. */
function wrap(key, rumor = {}, { seal: reseal = (seal) => seal, created_at = now() } = {}) {
  const inner = {
    pubkey: key.pubkey,
    created_at: now(),
    kind: 14,
    tags: [['p', bot.pubkey]],
    content: 'list',
    ...rumor,
  }
  const seal = makeEvent({ kind: 13, content: encrypt('nip44', key, bot.pubkey, JSON.stringify(inner)) }, key)
  const once = makeKey()
  const content = encrypt('nip44', once, bot.pubkey, JSON.stringify(reseal(seal)))
  return makeEvent({ kind: 1059, created_at, tags: [['p', bot.pubkey]], content }, once)
}

describe.concurrent('a running bot', () => {
  test('says where and what to write', async () => {
    const own = (kind) => open.find({ kinds: [kind], authors: [bot.pubkey] })[0]
    await poll(() => own(10050)?.tags.slice(0, 2)).toEqual(home.map(({ url }) => ['relay', `${url}/`]))
    expect(JSON.parse(own(0).content).about).toContain('"check relay.example.com"')
  })

  test.each(['nip17', 'nip04'])('answers %s in kind, where it came from, and shows it nowhere', async (scheme) => {
    const [alice, target] = [person(scheme), await relay()]
    guarded.add(alice.write(`Check ${target.url}/hush`))
    await hears(alice, guarded).toEqual(like(/^✅ ws:.*hush is online \(\d+ ms\)\nReading: works\nWriting: works$/))
    expect(open.find({ '#p': [alice.key.pubkey] })).toEqual([])
    expect(guarded.find({ '#p': [alice.key.pubkey] })).toHaveLength(1)
    const stored = await sql`select request, answer from jobs union all select url, '' from relays`
    expect(JSON.stringify([bot.logs, stored])).not.toContain('hush')
  })

  test('talks with NDK, in both schemes', async () => {
    const key = makeKey()
    const signer = new NDKPrivateKeySigner(key.secret)
    const ndk = new NDK({ signer, enableOutboxModel: false, autoConnectUserRelays: false })
    const user = ndk.getUser({ pubkey: bot.pubkey })
    const message = (kind) =>
      new NDKEvent(ndk, {
        pubkey: key.pubkey,
        created_at: now(),
        kind,
        content: 'list-monitors',
        tags: [['p', bot.pubkey]],
      })
    const legacy = message(4)
    await legacy.encrypt(user, signer, 'nip04')
    await legacy.sign()
    open.add(legacy.rawEvent(), (await giftWrap(message(14), user, signer)).rawEvent())
    const replies = (kind) => open.find({ kinds: [kind], '#p': [key.pubkey] }).map((raw) => new NDKEvent(ndk, raw))
    await poll(() => [4, 1059].map((kind) => replies(kind).length)).toEqual([1, 1])
    const [[old], [wrapped]] = [replies(4), replies(1059)]
    await old.decrypt(user, signer, 'nip04')
    const answer = { pubkey: bot.pubkey, content: expect.stringMatching(/^I know \d+ monitor/) }
    expect([old, await giftUnwrap(wrapped, undefined, signer)]).toMatchObject([answer, answer])
  })

  test("replies to the sender's kind 10050 alone, once, however many wraps bring the message", async () => {
    const [alice, inbox] = [person(), await relay()]
    guarded.add(alice.inboxAt(denied.url, inbox.url))
    const rumor = { created_at: now() }
    for (const on of home) on.add(wrap(alice.key, rumor, { created_at: now() - 2 * DAY + 60 }))
    await hears(alice, inbox).toHaveLength(1)
    await Promise.all(home.map(settle))
    expect([inbox, denied, ...home].map((on) => alice.read(on).length)).toEqual([1, 0, 0, 0])
  })

  test('ignores what is forged, old, too long or no chat message', async () => {
    const [victim, forger] = [makeKey(), makeKey()]
    const [mention, dated] = [[forger.pubkey, bot.pubkey], now() - 600]
    const legacy = (fields) =>
      makeEvent({ kind: 4, content: encrypt('nip04', victim, bot.pubkey, 'list'), ...fields }, victim)
    open.add(
      wrap(forger, { pubkey: victim.pubkey }),
      wrap(victim, {}, { seal: forge }),
      wrap(victim, { created_at: dated }),
      wrap(victim, { created_at: now() + 3600 }),
      wrap(victim, { kind: 7 }),
      wrap(victim, { content: 7 }),
      wrap(victim, { content: `list ${' '.repeat(9000)}` }),
      wrap(victim, { content: 'hello all', tags: mention.map((pubkey) => ['p', pubkey]) }),
      wrap(botKey),
      legacy({ tags: [['p', bot.pubkey]], created_at: dated }),
      legacy({ tags: mention.map((pubkey) => ['p', pubkey]) }),
    )
    await settle()
    const keys = [victim, forger, botKey].map(({ pubkey }) => pubkey)
    expect(await sql`select from jobs where encode(customer, 'hex') = any (${keys})`).toEqual([])
    expect(open.find({ '#p': [victim.pubkey] })).toEqual([])
  })

  test('gives help once an hour, a line otherwise, and names mistakes', async () => {
    const alice = person()
    const help = /check relay.example.com.*relay-report \(21 sats\)/s
    expect(await exchange(alice, 'hi')).toMatch(help)
    expect(await exchange(alice, 'anyone there?')).toBe('I did not understand that. Write "help" to see what I can do.')
    expect(await exchange(alice, 'Help!')).toMatch(help)
    for (const text of ['check', `check ${open.url} maxage=0`, `check ${denied.url}`]) open.add(alice.write(text))
    await poll(() =>
      alice
        .read(open)
        .filter((text) => text.startsWith('Sorry'))
        .sort(),
    ).toEqual([
      'Sorry: give at least one relay, such as wss://relay.example.com\nFor example: check relay.example.com',
      'Sorry: there is no option "maxage"; did you mean max_age?\nFor example: check relay.example.com',
      expect.stringMatching(/^Sorry: ws:.* asked to be left alone/),
    ])
    expect(alice.read(open)).toHaveLength(6)
    await sql`update correspondents set helped_at = helped_at - 3601 where pubkey = decode(${alice.key.pubkey}, 'hex')`
    expect(await exchange(alice, 'hello again')).toMatch(help)
  })

  test('lets a bot that answers everything have the last word, and still takes its commands', async () => {
    const other = person('nip04')
    const replies = []
    for (let round = 0; round < 12; round++) replies.push(await exchange(other, `Automatic reply number ${round}`))
    expect(replies.map((text) => text.includes('only commands'))).toEqual([...Array(11).fill(false), true])
    open.add(other.write('Automatic reply again'), other.write('And again'))
    expect(await exchange(other, 'list')).toMatch(/^I know/)
    expect(await exchange(other, 'thanks')).toBe('You are welcome.')
    expect(other.read(open)).toHaveLength(14)
  })

  test('asks before a guess starts a restore or a payment', async () => {
    const [alice, bob, target] = [person(), person(), await relay()]
    open.add(makeEvent({}, alice.key))
    expect(await exchange(alice, `put my notes back on ${target.url}`)).toMatch(
      /^Did you mean "restore ws:.*Write "yes"/s,
    )
    expect(JSON.stringify(await sql`select question from correspondents`)).not.toContain(target.url)
    expect(await exchange(alice, 'no')).toMatch(/start nothing/)
    expect(await exchange(alice, 'yes')).toMatch(/no open question/)
    expect(await sql`select from jobs where customer = decode(${alice.key.pubkey}, 'hex')`).toEqual([])
    await exchange(alice, `restor ${target.url}`)
    open.add(alice.write('Yes please'))
    await poll(() => target.find({ authors: [alice.key.pubkey] })).toHaveLength(1)

    expect(await exchange(bob, `relay-reprot ${target.url}`)).toMatch(/^Did you mean "relay-report .*It costs 21 sats/s)
    expect(await exchange(bob, 'ok')).toMatch(/^That costs 21 sats/)
    expect(await exchange(bob, 'yes')).toMatch(/no open question/)
  })

  test('takes plain words, a bare relay and a NIP-05 address', async () => {
    const [alice, carol] = [person(), makeKey()]
    const holder = await relay({
      events: makeEvents(2, () => ({ key: carol })),
      onRequest({ url }, response) {
        if (!url.startsWith('/.well-known/')) return false
        response.end(JSON.stringify({ names: { carol: carol.pubkey }, relays: { [carol.pubkey]: [holder.url] } }))
        return true
      },
    })
    const { host } = new URL(holder.url)
    expect(await exchange(alice, `${holder.url}.`)).toMatch(/is online/)
    expect(await exchange(alice, `Please back up Carol@${host}`)).toMatch(/I saved 2 events/)
    expect(await exchange(alice, `backup dave@${host}`)).toMatch(/^Sorry: .* names no key for dave/)
  })

  test("finds a kind 10050 that is only on the sender's write relay, and without one uses their read relays", async () => {
    const [alice, bob, inbox, reading] = [person(), person(), await relay(), await relay()]
    const writing = await relay({ events: [alice.inboxAt(inbox.url)] })
    const tags = [
      ['r', writing.url, 'write'],
      ['r', reading.url, 'read'],
    ]
    for (const who of [alice, bob]) open.add(makeEvent({ kind: 10002, tags }, who.key), who.write('list'))
    await hears(alice, inbox).toHaveLength(1)
    for (const on of [reading, open]) await hears(bob, on).toHaveLength(1)
    expect([alice.read(reading), alice.read(open), bob.read(writing)]).toEqual([[], [], []])
  })

  const needsDate = ({ created_at }) =>
    created_at < now() - 600 ? 'invalid: event timestamp too far from server time' : undefined
  const needsWork = ({ id }) => (getPow(id) < 10 ? `pow: difficulty ${getPow(id)} is less than 10` : undefined)
  test.each([
    ['a present date', needsDate],
    ['proof of work', needsWork],
    ['one and then the other', (event) => needsDate(event) ?? needsWork(event)],
  ])('sends a reply again to an inbox that wants %s', async (_, write) => {
    const [alice, inbox] = [person(), await relay({ write })]
    open.add(alice.inboxAt(inbox.url), alice.write('list'))
    await hears(alice, inbox).toEqual(like(/^I know/))
    expect(alice.read(open)).toEqual([])
  })

  test.each(['pow: difficulty 28 is required', 'restricted: members only', 'blocked: no'])(
    'sends a reply by another way after "%s"',
    async (reason) => {
      const [alice, inbox] = [person(), await relay({ write: () => reason })]
      open.add(alice.inboxAt(inbox.url), alice.write('list'))
      await hears(alice).toEqual(like(/^I know/))
    },
  )

  test('sends a reply by another way when the inbox is down', async () => {
    const [alice, inbox] = [person(), await relay()]
    await inbox.stop()
    open.add(alice.inboxAt(inbox.url), alice.write('list'))
    const hurry = () => sql`
      update letters set due_at = 0 where id in (select event_id from outbox where relay_url = ${`${inbox.url}/`}) returning 1`
    await poll(hurry).toHaveLength(1)
    await hears(alice).toEqual(like(/^I know/))
  })

  test('puts the invoice in its reply, and answers when it is paid', async () => {
    const [alice, target] = [person(), await relay()]
    await client.ask(5760, [['i', target.url]])
    open.add(alice.write(`relay-report ${target.url}`))
    await hears(alice).toEqual(like(/^That costs 21 sats.*\n\nlnbc\w+$/))
    wallet.pay(alice.read(open)[0].split('\n').at(-1))
    await hears(alice).toEqual(like(/^That costs/, /Uptime by my checks in 7 days: 100%/))
  })

  test("counts messages against the sender's rate", async () => {
    const alice = person('nip04')
    for (let n = 0; n < 7; n++) await client.ask(5762, [], alice.key)
    for (let n = 1; n <= 4; n++) open.add(alice.write(`list limit=${n}`))
    await poll(() => alice.read(open).sort()).toEqual(like(/^I know/, /^Sorry: more than 8 jobs a minute/))
  })

  test("backs up and restores the sender's own events", async () => {
    const alice = person()
    const holder = await relay({ events: makeEvents(5, () => ({ key: alice.key })) })
    open.add(makeEvent({ kind: 10002, tags: [['r', holder.url]] }, alice.key), alice.write('backup'))
    await hears(alice).toEqual(like(/I saved 6 events/))
    const empty = await relay()
    open.add(alice.write(`restore ${empty.url}`))
    await hears(alice).toContainEqual(expect.stringMatching(/took 6/))
    expect(empty.find({ authors: [alice.key.pubkey] })).toHaveLength(6)
  })

  test('alerts by a way other than the watched relay, once for two watches, until `unwatch`', async () => {
    const [alice, watched, reading] = [person(), await relay(), await relay()]
    open.add(alice.inboxAt(watched.url), makeEvent({ kind: 10002, tags: [['r', reading.url, 'read']] }, alice.key))
    for (const [index, verb] of ['watch', 'watch-relay'].entries()) {
      open.add(alice.write(`${verb} ${watched.url}`))
      await hears(alice, watched).toHaveLength(index + 1)
    }
    expect(alice.read(watched)[0]).toMatch(/\(online now\).*add a second message relay/s)
    const watches = () => sql`select until from watches where url = ${`${watched.url}/`}`
    expect(await watches()).toEqual([{ until: expect.closeTo(now() + 365 * DAY, -3) }])

    await watched.stop()
    await makeDue(watched)
    const down = /^❌ ws:.* is down\.\nSince: \d+ \w+ \d{4}, \d\d:\d\d UTC\nCause: .*refused/
    for (const way of [reading, open]) await hears(alice, way).toEqual(like(down))
    await watched.start()
    await makeDue(watched)
    await hears(alice, reading).toEqual(like(down, /^✅ ws:.* is back, after about \d+ seconds?\.$/))
    open.add(alice.write('unwatch'))
    await poll(watches).toEqual([])
  })

  test('`unwatch` right behind `watch` ends it', async () => {
    const [alice, slow] = [person('nip04'), await relay({ delay: { open: 500 } })]
    open.add(alice.write(`watch ${slow.url}`), alice.write(`unwatch ${slow.url}`))
    await poll(() => alice.read(open).sort()).toEqual(like(/^I am watching/, /^I have stopped watching/))
    expect(await sql`select from watches where url = ${`${slow.url}/`}`).toEqual([])
  })

  test('a NIP-90 watch with notify=dm may last a year, and alerts by both doors', async () => {
    const [alice, target] = [person(), await relay()]
    const params = Object.entries({ notify: 'dm', until: '1y' }).map((pair) => ['param', ...pair])
    await client.ask(5760, [['i', target.url]])
    const checkedBy = now()
    const request = makeRequest(5766, [['i', target.url], ...params], alice.key)
    await client.send(request)
    expect((await client.answer(request)).until).toBeGreaterThan(now() + 364 * DAY)
    await target.stop()
    await poll(now).toBeGreaterThan(checkedBy + 1)
    await client.ask(5760, [
      ['i', target.url],
      ['param', 'max_age', '0'],
    ])
    await hears(alice).toEqual(like(/is down/))
    expect(tag(await client.reply(request, 'partial'), 'status')[2]).toMatch(/is offline$/)
  })
})

test('a flood of wraps leaves no row, and a message behind it is answered', async () => {
  const rows = () => sql`select (select count(*) from jobs) as jobs, count(*) as opened from opened_messages`
  const [before] = await rows()
  const content = encrypt('nip44', makeKey(), bot.pubkey, randomBytes(200).toString('hex'))
  open.add(makeEvents(300, () => ({ kind: 1059, tags: [['p', bot.pubkey]], content })))
  await settle()
  await poll(rows).toEqual([{ jobs: before.jobs + 1, opened: before.opened + 1 }])
})

test('its own relay takes messages to the bot, and keeps the reply to itself', async () => {
  const [alice, own] = [person(), await provider.customer(bot.relayUrl)]
  expect(await own.send(alice.write('list'))).toMatchObject({ ok: true })
  expect(await own.send(correspondent(makeKey().pubkey).write('list'))).toMatchObject({ ok: false })
  const replies = async () => {
    const rows = await sql`select json from own_events where json like ${`%${alice.key.pubkey}%`}`
    return alice.read({ find: () => rows.map(({ json }) => JSON.parse(json)) })
  }
  await poll(replies).toEqual(like(/^I know/))
  expect(alice.read(open)).toEqual([])
})

test('across a kill each message has one answer, also one that was written meanwhile', async () => {
  const held = []
  const holding = await relay({ intercept: (message) => message[0] === 'REQ' && held.push(message) > 0 })
  const [early, running, late] = [person(), person(), person()]
  open.add(early.write('list'), early.write('hello'), running.write(`check ${holding.url}`))
  await hears(early).toHaveLength(2)
  await poll(() => held.length).toBeGreaterThan(0)
  await bot.stop('SIGKILL')
  holding.set({ intercept: undefined })
  // As when a flood of jobs has pushed the rows out.
  await sql`delete from jobs where customer = decode(${early.key.pubkey}, 'hex')`
  guarded.add(wrap(late.key, {}, { created_at: now() - 2 * DAY + 60 }))

  await site.start()
  await hears(running).toEqual(like(/is online/))
  await hears(late, guarded).toEqual(like(/^I know/))
  await settle()
  expect([early, running].map((who) => who.read(open).length)).toEqual([2, 1])
})
