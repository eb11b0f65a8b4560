import { readdirSync, readFileSync } from 'node:fs'
import { nprofileEncode, npubEncode, nsecEncode } from 'nostr-tools/nip19'
import { getToken } from 'nostr-tools/nip98'
import { afterAll, describe, expect, test } from 'vitest'
import { feeds } from '../../handlers/feeds/index.js'
import { jobs } from '../../handlers/index.js'
import { now } from '../../src/runtime/clock.js'
import { correspondent } from '../support/correspondent.js'
import { decrypt, encryptedRequest, makeRequest, tag } from '../support/customer.js'
import { makeEvent, makeKey } from '../support/events.js'
import { sharedProvider } from '../support/provider.js'
import { startRelay } from '../support/relay.js'
import { setScene } from './scene.js'
import { GIVES_NO_EVENTS, TESTED_APART, WAYS_OUT } from './ways-out.js'

const hideaway = await startRelay({ path: '/s3cret-path' })
afterAll(() => hideaway.stop())
const provider = await sharedProvider({
  settings: {
    nostr: { unlisted_relays: [hideaway.url] },
    profile: { contact: 'ops@example.com', nip05: 'sonde@example.com' },
    dvm: { rate_limit: { per_minute: 1000 } },
  },
})
const { bot, client, home, sql, site } = provider
const scene = await setScene(provider, afterAll)

/** The tables in which the text stands. */
async function tablesWith(text: string): Promise<string[]> {
  const tables = await sql`select relid::regclass::text as name from pg_stat_user_tables`
  const hits = await Promise.all(
    tables.map(({ name }) => sql.unsafe(`select from ${name} t where strpos(t::text, $1) > 0 limit 1`, [text])),
  )
  return tables.flatMap(({ name }, at) => (hits[at].length > 0 ? name : []))
}

describe.each(WAYS_OUT)('$name', (way) => {
  test.each(scene.viewers)('gives $name what is theirs, and no more', async (viewer) => {
    const as = way.isPersonal ? viewer.name : 'stranger'
    const hasOldVersions = way.oldVersions === 'all' || (way.oldVersions === 'own' && as === 'author')
    const due = scene.rows
      .filter(({ viewers, isReplaced }) => viewers.includes(as) && (!isReplaced || hasOldVersions))
      .filter(({ event }) => way.within?.(event, scene) ?? true)
      .map(({ what }) => what)
    const given = async () => {
      const ids = await way.ids(scene, viewer)
      return scene.rows.flatMap(({ event, what }) => (ids.includes(event.id) ? what : []))
    }
    if (!way.isSelective) return await expect.poll(given).toEqual(due)
    await expect.poll(given).not.toEqual([])
    expect(due).toEqual(expect.arrayContaining(await given()))
  })
})

test('every job, feed, route, verb and command is listed in ways-out.ts', async () => {
  const { paths } = await (await fetch(`${bot.url}/openapi.json`)).json()
  const [{ client: stranger }] = scene.viewers
  stranger.send('HELLO')
  const notice = () => stranger.heard.find(([verb]) => verb === 'NOTICE')?.[1]
  await expect.poll(notice).toBeDefined()
  const sources = readdirSync('src/cli').flatMap((name) =>
    name.endsWith('.ts') ? readFileSync(`src/cli/${name}`, 'utf8') : [],
  )
  const found = [
    ...jobs.map(({ name }) => `job ${name}`),
    ...feeds.map(({ name }) => `feed ${name}`),
    ...Object.entries(paths).flatMap(([path, verbs]) =>
      Object.keys(verbs).map((verb) => `${verb.toUpperCase()} ${path}`),
    ),
    ...notice()
      .split('one of ')[1]
      .split(', ')
      .map((verb) => `verb ${verb}`),
    ...[...sources.join().matchAll(/defineCommand\(\s*'([\w-]+)'/g)].map(([, name]) => `command ${name}`),
  ]
  const listed = new Set([...WAYS_OUT.flatMap(({ through }) => through), ...GIVES_NO_EVENTS, ...TESTED_APART])
  expect(found.sort()).toEqual([...listed].sort())
})

describe('a relay that only the bot may read', () => {
  test("tells a stranger's sync-range and backup of no event", async () => {
    const { members, ask, author, rows } = scene
    const { result } = await ask(undefined, 'sync-range', { inputs: [members.url], params: { since: 0 } })
    expect(result).toMatchObject({ found: 0, complete: false })
    const inputs = [nprofileEncode({ pubkey: author.pubkey, relays: [members.url] })]
    const offered = rows.filter(({ event, where }) => event.pubkey === author.pubkey && where.includes('open'))
    expect((await ask(undefined, 'backup', { inputs })).result.found).toBe(offered.length)
  })

  test('lends its lists to no plan, and their versions only to their author', async () => {
    const { members, context, ask, sync } = scene
    const member = makeKey()
    const list = makeEvent({ kind: 10_002, tags: [['r', 'wss://clubhouse.example.com']] }, member)
    members.add(list)
    await sync(members)
    expect(await context.db.sql`select from events where id = decode(${list.id}, 'hex')`).toHaveLength(1)
    const answers = [
      (await ask(undefined, 'plan-relays', { inputs: [npubEncode(member.pubkey)] })).result,
      await (await fetch(`${bot.url}/relays/plan?authors=${member.pubkey}`)).json(),
      (await ask(undefined, 'backup', { inputs: [member.pubkey] })).result,
      (await ask(member, 'recover', { params: { kind: 10_002 } })).result,
    ]
    expect(JSON.stringify(answers)).not.toMatch(new RegExp(`clubhouse|${list.id}`))
    const { result } = await ask(member, 'recover', { params: { kind: 10_002 }, encrypt: 'nip44' })
    expect(result.versions).toMatchObject([{ id: list.id }])
    const url = `${bot.url}/archive/versions/${list.id}`
    const statusFor = async (key) => {
      const token = await getToken(url, 'GET', (draft) => makeEvent(draft, key), true)
      return (await fetch(url, { headers: { Authorization: token } })).status
    }
    expect([await statusFor(member), await statusFor(makeKey())]).toEqual([200, 404])
  })
})

test("an encrypted job's relay is in no table", async () => {
  expect(await tablesWith(scene.open.url)).toContain('archive_relays')
  expect(await tablesWith('/hideout')).toEqual([])
})

test('an encrypted backup of a relay that only its own list names makes nothing public, the second time either', async () => {
  const hermit = makeKey()
  const cave = await provider.relay({ path: '/cave' })
  cave.add(makeEvent({}, hermit), makeEvent({ kind: 10_002, tags: [['r', cave.url]] }, hermit))
  const inputs = [nprofileEncode({ pubkey: hermit.pubkey, relays: [cave.url] })]
  for (let round = 0; round < 2; round++) {
    const { result } = await scene.ask(hermit, 'backup', { inputs, encrypt: 'nip44' })
    expect(result).toMatchObject({ found: 2, public: { events: 0 } })
  }
})

describe('a secret key', () => {
  const forms = { nsec: ({ secret }) => nsecEncode(secret), hex: ({ secret }) => Buffer.from(secret).toString('hex') }

  async function expectNowhere(secret: string, ...more: unknown[]) {
    expect(await tablesWith(secret)).toEqual([])
    const activity = await (await fetch(`${bot.url}/status/activity`)).text()
    const published = home[0].find({ authors: [bot.pubkey] })
    expect(JSON.stringify([bot.logs, activity, published, more])).not.toContain(secret)
  }

  test.each(Object.keys(forms))(
    'as %s in a request in clear is refused with a warning, and not archived',
    async (form) => {
      const key = makeKey()
      const secret = forms[form](key)
      const request = makeRequest(5770, [['i', secret, 'text']], key)
      await client.send(request)
      expect(await client.answer(request)).toMatch(/^invalid: that holds a secret key.*move to a new key/)
      expect(await scene.sync(home[0], { kinds: [5770], authors: [key.pubkey] })).toMatchObject({
        found: 1,
        excluded: 1,
      })
      await expectNowhere(secret)
    },
  )

  test("in hex, under a throwaway key, is known by its owner's events", async () => {
    const secret = forms.hex(scene.author)
    expect(await client.ask(5768, [['i', secret, 'text']])).toMatch(/holds a secret key/)
    await expectNowhere(secret)
  })

  test('in an encrypted request is not kept, even encrypted', async () => {
    const key = makeKey()
    const request = encryptedRequest(5770, [['param', 'since', forms.nsec(key)]], key, bot.pubkey)
    await client.send(request)
    const answer = await client.final(request)
    expect([tag(answer, 'status')[1], decrypt('nip44', key, bot.pubkey, answer.content)]).toEqual([
      'error',
      expect.stringContaining('holds a secret key'),
    ])
    await expectNowhere(request.content)
  })

  test.each(['restore ', 'hello, here is my key: '])(
    'in the message "%s…" gets a warning, and is no job',
    async (words) => {
      const person = correspondent(bot.pubkey)
      home[0].add(person.inboxAt(home[0].url), person.write(words + forms.hex(person.key)))
      await expect.poll(() => person.read(home[0])).toEqual([expect.stringContaining('holds a secret key')])
      expect(await sql`select from jobs where customer = decode(${person.key.pubkey}, 'hex')`).toHaveLength(0)
      await expectNowhere(forms.hex(person.key), person.read(home[0]))
    },
  )

  test.each(Object.keys(forms))('as %s does not leave the client', async (form) => {
    const key = makeKey()
    const quiet = await provider.relay()
    const asking = scene.ask(key, 'restore', { relays: [quiet.url], inputs: [forms[form](key)] })
    await expect(asking).rejects.toMatchObject({
      code: 'invalid',
      message: expect.stringContaining('nothing was sent'),
    })
    expect(quiet.requests).toEqual([])
  })

  test('in a URL is not echoed', async () => {
    const secret = forms.nsec(makeKey())
    const response = await fetch(`${bot.url}/status/activity?days=${secret}`)
    const { error } = await response.json()
    expect([response.status, error.message]).toEqual([400, expect.stringContaining('holds a secret key')])
    await expectNowhere(secret, error)
  })
})

test('an unlisted home relay takes jobs, and is named nowhere, also while it is down', async () => {
  const writer = makeKey()
  hideaway.add(makeEvent({}, writer), makeEvent({ kind: 10_002, tags: [['r', scene.open.url]] }, writer))
  const request = makeRequest(5768, [], writer)
  hideaway.add(request)
  await expect.poll(() => hideaway.find({ kinds: [6768], '#e': [request.id] })).toHaveLength(1)
  const lists = () => home[0].find({ kinds: [10_002, 10_050], authors: [bot.pubkey] })
  await expect.poll(lists).toHaveLength(2)
  expect(JSON.stringify(lists())).toContain(home[0].url)
  await scene.ask(undefined, 'locate', { inputs: [writer.pubkey] }).then(({ event }) => home[0].add(event))
  await hideaway.stop()
  const page = async (path) => (await fetch(bot.url + path)).text()
  await expect.poll(() => page('/health')).toContain('an unlisted relay')
  const pages = await Promise.all(['/health', '/status', '/metrics', '/relays', '/status/activity'].map(page))
  expect(JSON.stringify([pages, home[0].find({ authors: [bot.pubkey] })])).not.toContain('s3cret')
})

test('the contact is in User-Agent and NIP-11, and the NIP-05 address in the profile', async () => {
  expect(home[0].requests[0].headers['user-agent']).toMatch(/^Relaysonde\/.*; ops@example\.com\)$/)
  const document = await (await fetch(bot.url, { headers: { Accept: 'application/nostr+json' } })).json()
  expect(document).toMatchObject({ contact: 'ops@example.com', supported_nips: expect.arrayContaining([9, 62]) })
  const profile = () => home[0].find({ kinds: [0], authors: [bot.pubkey] }).map(({ content }) => JSON.parse(content))
  await expect.poll(profile).toMatchObject([{ nip05: 'sonde@example.com' }])
})

test('ban, bans, usage and unban work beside the running bot, which refuses the jobs of the banned', async () => {
  const spammer = makeKey()
  const npub = npubEncode(spammer.pubkey)
  const source = await provider.relay({
    events: Array.from({ length: 30 }, (_, at) =>
      makeEvent({ kind: 9999, created_at: now() - at, content: `${at}`.repeat(700) }, spammer),
    ),
  })
  await scene.sync(source)
  expect((await site.run(['usage'])).stdout).toMatch(new RegExp(`kind .*\\n9999 +30 [^]*author .*\\n${npub} +30 `))

  const json = async (...words) => JSON.parse((await site.run([...words, '--json'])).stdout)
  const person = { type: 'person', target: spammer.pubkey }
  expect(await json('ban', npub, '--reason', 'spam')).toEqual({ banned: [person], erased: 30 })
  expect((await json('bans')).bans).toContainEqual(
    expect.objectContaining({ ...person, reason: 'spam', erased: 30, erasing: false }),
  )
  expect(await client.ask(5762, [], spammer)).toMatch(/^restricted: this key is banned/)
  expect(await json('unban', npub)).toEqual({ unbanned: [person] })
  expect(await client.ask(5762, [], spammer)).toMatchObject({ monitors: expect.any(Array) })
})
