import { createHash } from 'node:crypto'
import { readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { npubEncode, nsecEncode } from 'nostr-tools/nip19'
import { getToken } from 'nostr-tools/nip98'
import { describe, expect, test } from 'vitest'
import { ask } from '../../src/client/index.js'
import { now } from '../../src/runtime/clock.js'
import { browserTest, openPage } from '../support/browser.js'
import { decrypt, encrypt, makeRequest, tag } from '../support/customer.js'
import { idsOf, isGenuine, makeEvent, makeEvents, makeKey } from '../support/events.js'
import { examplesIn } from '../support/manual.js'
import { sharedProvider } from '../support/provider.js'

const NDJSON = 'application/x-ndjson'
const DEAD = 'ws://127.0.0.1:1/'
const { bot, client, home, relay, site, sql } = await sharedProvider()

const digestOf = (events) => createHash('sha256').update(idsOf(events).join('')).digest('hex')
const parsed = (text) => text.split('\n').flatMap((line) => (line ? [JSON.parse(line)] : []))
const strangers = (count, from = 0) =>
  Array.from({ length: count }, (_, n) => (from + n).toString(16).padStart(64, '0'))
const listOf = (kind, name) => (key, values, created_at) =>
  makeEvent({ kind, created_at, content: '', tags: values.map((value) => [name, value]) }, key)
const [relayList, followList] = [listOf(10002, 'r'), listOf(3, 'p')]
const asking = (key, options = {}) => ({
  relays: [home[0].url],
  provider: bot.pubkey,
  secretKey: key?.secret,
  ...options,
})

/** Someone who has moved: only the relay list on their second relay names the one that has their oldest notes. */
async function person() {
  const key = makeKey()
  const notes = makeEvents(12, (n) => ({ key, created_at: 1_600_000_000 + n }))
  const message = makeEvent({ kind: 4, tags: [['p', makeKey().pubkey]] }, key)
  const former = await relay({ events: notes.slice(0, 4) })
  const oldList = relayList(key, [former.url], 1000)
  const first = await relay({ events: [...notes.slice(4), message], cap: 5 })
  const second = await relay({ events: [...notes.slice(6), message, oldList], negentropy: 'real' })
  const list = relayList(key, [first.url, second.url, DEAD], 2000)
  home[0].add(list)
  first.add(list)
  const open = [...notes, list]
  return { key, npub: npubEncode(key.pubkey), former, first, second, message, open, all: [...open, message, oldList] }
}

describe.concurrent('backup', () => {
  test('needs only an npub, says how each relay was read, and gives a stranger what is public', async () => {
    const { key, npub, former, first, second, open, all } = await person()
    const { result, events } = await ask(
      'backup',
      asking(makeKey(), { inputs: [npub], output: NDJSON, encrypt: 'nip44' }),
    )
    expect(result).toMatchObject({ pubkey: key.pubkey, found: 15, stored: 15, digest: digestOf(all), complete: false })
    expect(result).toMatchObject({ atRisk: 6, onlyHere: 0, public: { events: 13, digest: digestOf(open) } })
    expect(result.keptUntil).toBeGreaterThan(now() + 29 * 86_400)
    expect(result.relays).toEqual([
      { url: `${first.url}/`, found: 10, complete: true, listed: 'now' },
      { url: `${second.url}/`, found: 8, complete: true, listed: 'now' },
      { url: DEAD, found: 0, complete: false, listed: 'now', reason: expect.stringMatching(/refused/) },
      { url: `${former.url}/`, found: 4, complete: true, listed: 'before' },
      { url: `${home[0].url}/`, found: 1, complete: true },
    ])
    expect(idsOf(events)).toEqual(idsOf(open))
    expect(idsOf(parsed(await (await fetch(result.download)).text()))).toEqual(idsOf(open))
  })

  test('messages and old versions go to their author, and never in clear', async () => {
    const { key, open, all } = await person()
    // The requests, on the home relay, are events of theirs too.
    const clear = await ask('backup', asking(key, { output: NDJSON }))
    expect(idsOf(clear.events)).toEqual(idsOf([...open, clear.request]))
    const { events, result, request } = await ask('backup', asking(key, { output: NDJSON, encrypt: 'nip44' }))
    expect(idsOf(events)).toEqual(idsOf([...all, clear.request, request]))
    const token = makeEvent(
      {
        kind: 27235,
        content: '',
        tags: [
          ['u', result.download],
          ['method', 'GET'],
        ],
      },
      key,
    )
    const download = () =>
      fetch(result.download, { headers: { Authorization: `Nostr ${btoa(JSON.stringify(token))}` } })
    expect(parsed(await (await download()).text()).map(({ kind }) => kind)).toContain(4)
    expect((await download()).status).toBe(401)
  })

  test('the command leaves an earlier file alone when it finds nothing', async () => {
    const file = join(site.path, 'earlier.jsonl')
    writeFileSync(file, 'precious')
    const { code, stderr } = await site.run(['backup', makeKey().pubkey, '-o', 'earlier.jsonl'])
    expect([code, stderr, readFileSync(file, 'utf8')]).toEqual([1, expect.stringContaining('no event'), 'precious'])
  })
})

describe.concurrent('restore', () => {
  test('backs up first, sends the lists first and nothing deleted or replaced, and accounts for every event', async () => {
    const { key, first, second, open } = await person()
    const [regretted, ...kept] = open
    const deletion = makeEvent({ kind: 5, created_at: 1_600_000_100, tags: [['e', regretted.id]] }, key)
    second.add(deletion)
    const target = await relay({
      events: kept.slice(0, 2),
      write: ({ kind }) => (kind === 5 ? 'blocked: no deletions' : undefined),
    })
    const result = await client.ask(
      5770,
      [
        ['i', target.url],
        ['i', DEAD],
      ],
      key,
    )
    const none = { offered: 13, accepted: 0, verified: 0, duplicate: 0, refused: 0, unsent: 0 }
    expect(result.relays).toEqual([
      {
        ...none,
        url: `${target.url}/`,
        accepted: 10,
        verified: 10,
        duplicate: 2,
        refused: 1,
        reasons: { 'blocked: no deletions': 1 },
      },
      {
        ...none,
        url: DEAD,
        unsent: 13,
        reasons: { [result.relays[1].stopped]: 13 },
        stopped: expect.stringMatching(/refused/),
      },
    ])
    expect(result.withheld).toEqual({ deleted: 1, replaced: 1, private: 1, 'job-request': 1 })
    expect(idsOf(target.find())).toEqual(idsOf(kept))
    expect(target.written.slice(0, 2).map(({ kind }) => kind)).toEqual([10002, 5])
    expect(idsOf(target.written)).toEqual(idsOf([...kept.slice(2), deletion]))

    const { relays } = await client.ask(5770, [['param', 'kinds', '5']], key)
    expect(relays).toMatchObject([{ url: `${first.url}/`, accepted: 1 }, { duplicate: 1 }, { unsent: 1 }])
  })

  test("the command keeps a file's wipe and its deleted note from a relay that knows better", async () => {
    const key = makeKey()
    const [kept, regretted] = makeEvents(2, () => ({ key }))
    const deletion = makeEvent({ kind: 5, tags: [['e', regretted.id]] }, key)
    const target = await relay({ events: [followList(key, strangers(150), 1000), deletion] })
    const lines = [kept, regretted, followList(key, [], 2000)].map((event) => `${JSON.stringify(event)}\n`)
    writeFileSync(join(site.path, 'wiped.jsonl'), lines.join(''))
    const { code, stdout } = await site.run(['restore', 'wiped.jsonl', target.url])
    expect([code, target.written]).toEqual([0, [kept]])
    expect(stdout).toMatch(/: 1 event to send.*1 deleted.*1 wiped.*--include wiped/s)
  })

  test('one that waits for its relay holds no worker, reports progress, and is cancelled by a kind 5', async ({
    expect,
  }) => {
    const { key } = await person()
    const slow = await relay({ rateLimit: { count: 3, perMs: 3_600_000, of: 'writes' } })
    const request = makeRequest(5770, [['i', slow.url]], key)
    await client.send(request)
    await expect
      .poll(() => client.replies(request).map((event) => tag(event, 'status')[2]))
      .toContain('3 of 13 events done')
    const tasks = () =>
      sql`select from graphile_worker._private_jobs where payload ->> 'id' = ${request.id} and locked_at is null`
    await expect.poll(tasks).toHaveLength(1)
    await client.send(makeEvent({ kind: 5, tags: [['e', request.id]] }, key))
    expect(await client.answer(request)).toMatch(/cancelled/)
    await expect.poll(() => slow.peers.size).toBe(0)
  })

  test('sync-range with `to` sends the newer profile in place of an old one, and says why it sent nothing', async () => {
    const key = makeKey()
    const [old, current] = [100, 50].map((age) => makeEvent({ kind: 0, created_at: now() - age }, key))
    const notes = makeEvents(3, () => ({ key }))
    const [from, to] = [await relay({ events: [old, ...notes, makeEvent()] }), await relay()]
    await client.ask(5761, [['i', (await relay({ events: [current] })).url]])
    const copy = (url, customer) =>
      client.ask(
        5761,
        [
          ['i', from.url],
          ['param', 'to', url],
        ],
        customer,
      )
    expect(await copy(to.url, key)).toMatchObject({
      found: 5,
      republished: { accepted: 4, refused: 0 },
      restore: { relays: [{ offered: 4 }], withheld: { replaced: 1, 'not-yours': 1 }, newer: 1 },
    })
    expect(idsOf(to.find())).toEqual(idsOf([current, ...notes]))
    expect((await copy(to.url, makeKey())).republished.stopped).toMatch(/^none of the events found is by the key/)
    expect((await copy(DEAD, key)).republished.stopped).toMatch(/refused/)
  })
})

describe.concurrent('recover', () => {
  test('lists what each version gained and lost, and hands one back to its author alone', async () => {
    const key = makeKey()
    const versions = [strangers(3), strangers(40, 1), strangers(1, 99)].map((keys, n) =>
      followList(key, keys, 1000 + n),
    )
    const holders = await Promise.all(versions.map((version) => relay({ events: [version] })))
    home[0].add(
      relayList(
        key,
        holders.map(({ url }) => url),
      ),
    )
    const row = (n, entries, added, removed) => ({
      id: versions[n].id,
      kind: 3,
      createdAt: 1000 + n,
      entries,
      added,
      removed,
    })
    expect(await client.ask(5771, [], key)).toEqual({
      versions: [row(2, 1, 1, 40), row(1, 40, 38, 1), row(0, 3, 3, 0)],
    })
    const wanted = [['param', 'id', versions[1].id]]
    expect((await client.ask(5771, wanted, key)).event).toEqual(versions[1])
    expect(await client.ask(5771, [['i', key.pubkey]])).toMatch(/^restricted: /)
    expect(await client.ask(5771, wanted)).toMatch(/^not-found: /)
    const url = `${bot.url}/archive/versions/${versions[1].id}`
    const fetchAs = async (signer) =>
      fetch(url, { headers: { Authorization: await getToken(url, 'GET', (draft) => makeEvent(draft, signer), true) } })
    expect(await (await fetchAs(key)).json()).toMatchObject({
      event: versions[1],
      current: versions[2],
      relays: holders.map(({ url }) => `${url}/`),
    })
    expect([(await fetchAs(makeKey())).status, (await fetch(url)).status]).toEqual([404, 401])
    expect(await client.ask(5771, [['i', npubEncode(key.pubkey).slice(0, -1)]])).toMatch(/wrong or missing character/)
    expect(await client.ask(5771, [['param', 'kind', '1']])).toMatch(/^invalid: param kind/)
  })

  test('a list that fits in no event comes in parts, and so does a plan for it', async () => {
    const key = makeKey()
    const list = followList(key, strangers(1200), 1000)
    home[0].add(list)
    await client.ask(5771, [], key)
    const tags = []
    for (let offset = 0; offset !== undefined; ) {
      const { result } = await ask('recover', asking(key, { params: { id: list.id, offset } }))
      expect(result.event).toBeUndefined()
      tags.push(...result.part.tags)
      offset = result.nextOffset
    }
    expect(tags).toEqual(list.tags)

    const page = async (offset) =>
      (await ask('plan-relays', asking(key, { params: { follows_of: key.pubkey, offset } }))).result
    const first = await page(0)
    expect([...first.uncovered, ...(await page(first.nextOffset)).uncovered]).toEqual(strangers(1200).sort())
  })
})

test('plan-relays goes by where people were seen, passes over dead relays, and names whom it cannot cover', async () => {
  const [unlisted, stale, lost, unknown] = [makeKey(), makeKey(), makeKey(), makeKey()]
  const events = [unlisted, stale].flatMap((key) => makeEvents(3, () => ({ key })))
  const busy = await relay({ events: [...events, ...[stale, lost].map((key) => relayList(key, [DEAD]))] })
  await Promise.all([client.ask(5761, [['i', busy.url]]), client.ask(5760, [['i', DEAD]])])
  const people = [unlisted, stale, lost, unknown].map(({ pubkey }) => pubkey)
  const plan = {
    relays: [{ url: `${busy.url}/`, authors: people.slice(0, 2).sort() }],
    uncovered: people.slice(2).sort(),
  }
  expect(
    await client.ask(
      5772,
      people.map((pubkey) => ['i', npubEncode(pubkey)]),
    ),
  ).toEqual({ ...plan, total: 4 })
  expect(await (await fetch(`${bot.url}/relays/plan?authors=${people}`)).json()).toEqual(plan)
  expect(await client.ask(5772, [])).toMatch(/^invalid: give people/)
})

test.each([
  ['/relays/plan', 400, /give people/],
  ['/relays/plan?authors=me', 400, /^authors: /],
  [`/relays/plan?follows_of=${makeKey().pubkey}`, 404, /no follow list/],
  ['/archive/events', 400, /^filter: give/],
  ['/archive/events?filter={', 400, /not JSON/],
  ['/archive/events?filter={"search":"x"}', 400, /no filter on "search"/],
])('%s is refused with the cause', async (path, status, words) => {
  const response = await fetch(bot.url + path)
  expect([response.status, (await response.json()).error.message]).toEqual([status, expect.stringMatching(words)])
})

test("the manual's how-to runs as it is written", async () => {
  const { key, npub, first, open, message, all } = await person()
  const friend = makeKey()
  const follows = followList(key, [friend.pubkey], 3000)
  first.add(follows, makeEvent({}, friend))
  await client.ask(5761, [
    ['i', first.url],
    ['param', 'authors', friend.pubkey],
  ])
  const target = await relay()
  writeFileSync(join(site.path, 'my.key'), nsecEncode(key.secret))
  const outputs = []
  for (const line of examplesIn('docs/backup.md', 'sh').join('').trim().split('\n')) {
    const words = line.replace('$NPUB', npub).replace('$NEW_RELAY', target.url).split(' ')
    const { code, stdout, stderr } = await site.run(words.slice(1))
    expect([line, code, stderr]).toEqual([line, 0, ''])
    outputs.push(stdout)
  }
  const written = parsed(readFileSync(join(site.path, 'me.jsonl'), 'utf8'))
  expect([idsOf(written), written.every(isGenuine)]).toEqual([idsOf([...all, follows]), true])
  expect(readdirSync(site.path).filter((name) => name.endsWith('.part'))).toEqual([])
  expect(idsOf(target.find())).toEqual(idsOf([...open, follows]))
  expect(idsOf(first.find({ authors: [key.pubkey] }))).toEqual(idsOf([...open, message, follows]))
  const shown = [digestOf(written), 'replaced', DEAD, follows.id, first.url]
  expect(outputs).toEqual(shown.map((text) => expect.stringContaining(text)))
})

browserTest(
  'on the page a person sees what is at risk, downloads, restores, and brings back a follow list',
  async () => {
    const { key, npub, first, second, former, open, message, all } = await person()
    const friend = makeKey()
    const whole = followList(key, [friend.pubkey, ...strangers(1100)], 3000)
    former.add(whole, makeEvent({ kind: 0, content: '{"name":"<b>Ada</b>"}' }, friend))
    first.add(followList(key, strangers(1, 5000), 4000))
    await client.ask(5761, [['i', former.url]])

    const page = await openPage(`${bot.url}/#/backup`)
    const press = (name) => page.getByRole('button', { name, exact: true }).click()
    const shows = (text) => expect.poll(() => page.locator('main').innerText()).toMatch(text)
    await page.getByLabel('Your npub').fill(nsecEncode(key.secret))
    await press('Back up')
    await shows('Never give your nsec')
    await page.getByLabel('Your npub').fill(npub)
    await press('Back up')
    await shows(/Saved\s+17 events.*At risk\s+7 events.*Online.*Offline/s)
    const downloaded = async (click) => {
      const [download] = await Promise.all([page.waitForEvent('download'), click()])
      return idsOf(parsed(readFileSync(await download.path(), 'utf8')))
    }
    const inForce = [...open, ...first.find({ kinds: [3] })]
    expect(await downloaded(() => page.getByRole('link', { name: 'Download 14 events' }).click())).toEqual(
      idsOf(inForce),
    )
    await press('Restore')
    await shows('needs a NIP-07 signer')

    const signer = {
      getPublicKey: () => key.pubkey,
      signEvent: (template) => makeEvent(template, key),
      encrypt: (peer, text) => encrypt('nip44', key, peer, text),
      decrypt: (peer, text) => decrypt('nip44', key, peer, text),
    }
    await page.exposeFunction('askSigner', (name, args) => signer[name](...args))
    await page.evaluate(`{
    const { getPublicKey, signEvent, encrypt, decrypt } = new Proxy({}, { get: (_, name) => (...args) => askSigner(name, args) })
    window.nostr = { getPublicKey, signEvent, nip44: { encrypt, decrypt } }
  }`)
    expect(await downloaded(() => press('Sign to add your messages'))).toEqual(idsOf([...inForce, message]))
    await press('Restore')
    await shows(/Nothing has been sent yet.*Not offered: 1 wiped/s)
    await page.getByLabel('Notes that I may have deleted').check()
    await shows('may have been deleted by you')
    await press('Send them')
    await shows(/Done.*took/s)
    expect(idsOf(second.find({ kinds: [1, 3, 4, 10002] }))).toEqual(idsOf(all))

    second.set({ auth: 'write' })
    await press('Show versions')
    await press('Compare')
    await shows(/Brings back 1,101\s+<b>Ada<\/b>.*Takes away 1/s)
    await page.getByLabel('Keep the 1 too').check()
    await press('Sign and publish')
    await shows('It is back')
    const tags = [...whole.tags, ['p', strangers(1, 5000)[0]]]
    for (const own of [first, second])
      expect(own.find({ kinds: [3], limit: 1 })).toMatchObject([{ pubkey: key.pubkey, tags }])
  },
)
