// The feeds, from request to result through the own relay of the real bot. `--scale 10` makes ten million events.
import { once } from 'node:events'
import { WebSocket } from 'ws'
import type { NostrEvent } from '../../src/nostr/event.js'
import { DAY, now, pause } from '../../src/runtime/clock.js'
import { startPostgres } from '../../test/support/postgres.js'
import { setRanks } from '../../test/support/ranks.js'
import { batchesOf, finish, pubkeyOf, spanOf } from './corpus.js'
import { type Figure, type Part, percentile, seconds } from './measure.js'
import { type Draft, regular } from './mix.js'
import { openSite, type Site } from './site.js'
import { isTrial } from './trial.js'

const EVENTS = 1_000_000
/** Ten million events are ten days of the network. A smaller archive has as many days, and fewer people. */
const DAYS = 10
const REGULARS = 0.022
const FOLLOWS = 1000
const RELAYS = 1000

let state = 1
function random(): number {
  state = (state * 48_271) % 2_147_483_647
  return state / 2_147_483_647
}

/** As in the mix, so that those who write most are followed most. */
const zipf = (among: number): number => Math.floor(3 * (1 + among / 3) ** random()) - 3

/** Moves the mix into the last days, and has its zaps' requests really signed. */
function recently(count: number): (draft: Draft) => Draft {
  const [{ since, until }, end] = [spanOf(count, 0), now()]
  return (draft) => {
    const created_at = Math.floor(end - (DAYS * DAY * (until - draft.created_at)) / (until - since))
    if (draft.kind !== 9735) return { ...draft, created_at }
    const refers = draft.tags.slice(0, 2)
    const author = regular(zipf(count * REGULARS))
    const request = finish({ author, created_at, kind: 9734, tags: refers, content: '' }, true)
    return { ...draft, created_at, tags: [...refers, ['P', request.pubkey], ['description', JSON.stringify(request)]] }
  }
}

/** Assumed: an event is on one to five relays, the large ones mostly, and nine notes in ten on their author's first. */
async function addSightings({ sql }: Site): Promise<void> {
  await sql`
    insert into archive_relays (url, private)
    select 'wss://relay' || n || '.example.com/', false from generate_series(0, ${RELAYS - 1}::integer) n order by n`
  await sql`
    insert into sightings (seq, created_at, seen_at, last_seen_ms, relay_id)
    select seq, created_at, created_at, 0, relay from (
      select seq, created_at, (select min(id) from archive_relays) + floor(3 * (1 + ${RELAYS - 1} / 3.0) ^ random())::integer - 3 as relay
      from events, generate_series(0, (seq % 5)::integer)
      union
      select e.seq, e.created_at, a.id from events e
      join events list on list.pubkey = e.pubkey and list.kind = 10002
      join archive_relays a on a.url = (list.tags -> 0 ->> 1) || '/'
      where e.kind = 1 and e.seq % 10 > 0
    ) seen order by seq`
  await sql`insert into sync_coverage select id, 'all', '{}', int8multirange(int8range(0, ${now() + 1})), ${now()} from archive_relays`
}

function listsOf(author: string, regulars: number): NostrEvent[] {
  const follows = new Set<number>()
  while (follows.size < Math.min(FOLLOWS, regulars / 2)) follows.add(zipf(regulars))
  const list = (kind: number, tags: string[][]): NostrEvent =>
    finish({ author, created_at: now(), kind, tags, content: '' }, false)
  return [
    list(
      3,
      [...follows].map((place) => ['p', pubkeyOf(regular(place))]),
    ),
    list(
      10_002,
      Array.from({ length: 5 }, () => ['r', `wss://relay${zipf(20)}.example.com`]),
    ),
    list(10_000, [
      ['word', 'größer'],
      ['p', pubkeyOf(regular(zipf(regulars)))],
    ]),
  ]
}

async function timeRequest(socket: WebSocket, request: NostrEvent): Promise<{ ms: number; notes: number }> {
  const startedAt = performance.now()
  const result = await new Promise<NostrEvent>((resolve, reject) => {
    socket.removeAllListeners('message').on('message', (frame) => {
      const [verb, , event] = JSON.parse(String(frame))
      if (verb !== 'EVENT' || !event.tags.some(([, id]) => id === request.id)) return
      if (event.kind === 6300) resolve(event)
      else if (event.tags[0][1] === 'error') reject(new Error(event.tags[0][2]))
    })
    socket.send(JSON.stringify(['REQ', 'replies', { kinds: [6300, 7000], '#e': [request.id] }]))
    socket.send(JSON.stringify(['EVENT', request]))
  })
  return { ms: performance.now() - startedAt, notes: JSON.parse(result.content).length }
}

/** Each user asks for a first page as Amethyst does, and for the next as noStrudel does. */
async function timeFeed(
  url: string,
  users: string[],
  { name, pubkey }: { name: string; pubkey: string },
): Promise<Figure[]> {
  const socket = new WebSocket(url)
  await once(socket, 'open')
  const pages: { ms: number; notes: number }[] = []
  for (const author of users) {
    const request = (tag: string[]): NostrEvent =>
      finish({ author, created_at: now(), kind: 5300, tags: [['p', pubkey], tag], content: '' }, true)
    const first = request(['param', 'max_results', '200'])
    pages.push(await timeRequest(socket, first), await timeRequest(socket, request(['i', first.id, 'event'])))
  }
  socket.close()
  const times = pages.map(({ ms }) => ms)
  const notes = pages.reduce((sum, page) => sum + page.notes, 0) / users.length
  return [
    { name: `${name} (${Math.round(notes)} notes on two pages), median`, value: percentile(times, 0.5), unit: 'ms' },
    { name: '  p95', value: percentile(times, 0.95), unit: 'ms', atMost: 1000 },
  ]
}

const feeds: Part = async ({ scale }) => {
  const count = Math.round(EVENTS * scale)
  const regulars = Math.ceil(count * REGULARS)
  const users = Array.from({ length: isTrial(scale) ? 2 : 20 }, (_, index) => `user ${index}`)
  const postgres = await startPostgres()
  const site = await openSite(postgres.url)
  try {
    await site.fill(batchesOf(count, 0, false, recently(count)))
    await addSightings(site)
    await site.fill([users.flatMap((user) => listsOf(user, regulars))])
    const rankAt = (place: number): number => Math.max(1, Math.round(100 - 5 * Math.log2(1 + place)))
    await setRanks(
      site.sql,
      Object.fromEntries(Array.from({ length: regulars }, (_, at) => [pubkeyOf(regular(at)), rankAt(at)])),
    )
    await site.settle()

    const bot = await site.start({ http: { public_url: 'https://bench.example.com' } })
    const signing = await seconds(async () => {
      while ((await site.sql`select count(*) from own_events where kind = 30382`)[0].count < regulars) await pause(200)
    })
    const figures: Figure[] = [
      {
        name: `asserting ${regulars.toLocaleString('en')} ranks, with its rests`,
        value: regulars / signing,
        unit: 'a second',
      },
    ]
    const offered = await (await fetch(`${bot.url}/feeds`)).json()
    for (const feed of offered.feeds) figures.push(...(await timeFeed(bot.relayUrl, users, feed)))
    return figures
  } finally {
    await site.remove()
    await postgres.stop()
  }
}

export default feeds
