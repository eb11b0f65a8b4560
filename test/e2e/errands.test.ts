import { createHash } from 'node:crypto'
import { readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { npubEncode } from 'nostr-tools/nip19'
import { describe, expect, test } from 'vitest'
import { ask } from '../../src/client/index.js'
import { now } from '../../src/runtime/clock.js'
import { idsOf, isGenuine, makeEvent, makeEvents, makeKey } from '../support/events.js'
import { sharedProvider } from '../support/provider.js'

const NDJSON = 'application/x-ndjson'
const DEAD = 'ws://127.0.0.1:1/'
const { bot, client, home, relay, site } = await sharedProvider()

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

  test('the command writes a file that matches the digest, or leaves the old one alone', async () => {
    const { npub, all } = await person()
    const file = join(site.path, 'me.jsonl')
    writeFileSync(file, 'precious')
    const nobody = await site.run(['backup', makeKey().pubkey, '-o', 'me.jsonl'])
    expect([nobody.code, readFileSync(file, 'utf8')]).toEqual([1, 'precious'])
    const { code, stdout } = await site.run(['backup', npub, '-o', 'me.jsonl', '--json'])
    const written = parsed(readFileSync(file, 'utf8'))
    expect([code, JSON.parse(stdout).digest, written.every(isGenuine)]).toEqual([0, digestOf(written), true])
    expect(idsOf(written)).toEqual(idsOf(all))
    expect(readdirSync(site.path).filter((name) => name.endsWith('.part'))).toEqual([])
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
