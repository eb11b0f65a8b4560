// Searches through the own relay of the real bot, with the frames that apps send. `--scale 10` makes ten million events.
import { once } from 'node:events'
import { WebSocket } from 'ws'
import type { NostrEvent } from '../../src/nostr/event.js'
import { chunks } from '../../src/runtime/chunks.js'
import { now } from '../../src/runtime/clock.js'
import { startPostgres } from '../../test/support/postgres.js'
import { setRanks } from '../../test/support/ranks.js'
import { request, timeEach } from './client.js'
import { batchesOf, finish, pubkeyOf } from './corpus.js'
import { type Figure, type Part, percentile, residentMb, seconds } from './measure.js'
import { regular } from './mix.js'
import { openSite, type Site } from './site.js'
import { Wording, word } from './wording.js'

const EVENTS = 1_000_000
const QUERIES = 60
const KNOWN = 40
const COPIES = 100

/** Assumed: every fourth of the keys that act again and again is ranked, and the busier the higher. */
function ranksFor(count: number): Record<string, number> {
  const places = Array.from({ length: Math.ceil((count * 0.022) / 4) }, (_, index) => index)
  const rank = (place: number): number => Math.max(1, Math.round(100 - 7 * Math.log2(1 + place)))
  return Object.fromEntries(places.map((place) => [pubkeyOf(regular(4 * place + 3)), rank(place)]))
}

const people = (search: string): object => ({ kinds: [0], search, limit: 1000 })
const notes = (search: string): object => ({ kinds: [1, 30_023], search, limit: 200 })

function timedSorts(wording: Wording): Record<string, (index: number) => object> {
  const between = (from: number, to: number): string => word(Math.floor(from * (to / from) ** wording.random()))
  return {
    'a rare word': () => notes(between(20_000, 200_000)),
    'a middling word': () => notes(between(100, 10_000)),
    'the commonest word': () => notes(word(0)),
    'two common words': () => notes(`${between(1, 10)} ${between(10, 100)}`),
    'two middling words': () => notes(`${between(100, 1000)} ${between(100, 1000)}`),
    'a phrase of two common words': () => notes(`"${between(1, 10)} ${between(10, 100)}"`),
    'two letters of a name': () => people(wording.name().slice(0, 2)),
  }
}

interface Known {
  sort: string
  filter: object
  id: string
}

/** Queries that are made from an event of a ranked key, which is then the right answer; and fresh keys' copies of each. */
async function knownItems(site: Site, wording: Wording): Promise<{ known: Known[]; copies: NostrEvent[] }> {
  const draw = (kind: number, order: 'rank desc' | 'id') => site.sql`
    select encode(id, 'hex') as id, kind, tags, content from events join people using (pubkey)
    where kind = ${kind} and length(content) > 60 order by ${site.sql.unsafe(order)}, id limit ${KNOWN}`
  const [famous, profiles, texts, articles] = await Promise.all([
    draw(0, 'rank desc'),
    draw(0, 'id'),
    draw(1, 'id'),
    draw(30_023, 'id'),
  ])
  const wordsIn = (text: string): string[] => text.split(' ').filter((each) => /^[a-z]+$/.test(each))
  const longest = (text: string): string =>
    wordsIn(text)
      .sort((a, b) => b.length - a.length)
      .slice(0, 2)
      .join(' ')
  const sort = (name: string, events, filterFor): Known[] =>
    events.map((event) => ({ sort: name, filter: { ...filterFor(event), limit: 20 }, id: event.id }))
  const known = [
    ...sort('one of the best ranked by three letters', famous, ({ content }) =>
      people(JSON.parse(content).name.slice(0, 3)),
    ),
    ...sort('a person by display name', profiles, ({ content }) => people(JSON.parse(content).display_name)),
    ...sort('a person by address', profiles, ({ content }) => people(JSON.parse(content).nip05)),
    ...sort('a note by its two longest words', texts, ({ content }) => notes(longest(content))),
    ...sort('a note by four words in a row, unquoted', texts, ({ content }) =>
      notes(wordsIn(content).slice(2, 6).join(' ')),
    ),
    ...sort('an article by its title', articles, ({ tags }) => notes(tags[1][1])),
  ]
  const copies = [...famous, ...profiles, ...texts].flatMap(({ kind, content }) =>
    Array.from({ length: COPIES }, () =>
      finish({ author: `once ${wording.random()}`, created_at: now(), kind, tags: [], content }, false),
    ),
  )
  return { known, copies }
}

async function firstAnswers(url: string, known: Known[]): Promise<Figure[]> {
  const socket = new WebSocket(url)
  await once(socket, 'open')
  const right = new Map<string, boolean[]>()
  for (const { sort, filter, id } of known) {
    const ids: string[] = []
    await new Promise((resolve) => {
      socket.removeAllListeners('message').on('message', (frame) => {
        const [verb, , event] = JSON.parse(String(frame))
        if (verb === 'EVENT') ids.push(event.id)
        else resolve(verb)
      })
      socket.send(request(filter))
    })
    right.set(sort, [...(right.get(sort) ?? []), ids[0] === id])
  }
  socket.close()
  return [...right].map(([sort, answers]) => ({
    name: `right one first: ${sort} (${answers.length})`,
    value: (100 * answers.filter(Boolean).length) / answers.length,
    unit: '%',
  }))
}

const search: Part = async ({ scale }) => {
  const count = Math.round(EVENTS * scale)
  const parts = Math.ceil(scale)
  const postgres = await startPostgres()
  const site = await openSite(postgres.url)
  const wording = new Wording(1)
  try {
    const empty = await site.size()
    for (let part = parts - 1; part >= 0; part--) {
      await site.fill(batchesOf(Math.round(count / parts), part, false, wording.reword), 1)
    }
    const bare = await site.size()
    await setRanks(site.sql, ranksFor(count / parts))
    const { known, copies } = await knownItems(site, wording)
    await site.settle()

    const before = await site.size()
    const bot = await site.start({ search: { enabled: true } })
    const building = await seconds(site.untilIndexed)
    const bytes = (await site.size()) - before
    const figures: Figure[] = [
      {
        name: `indexing ${count.toLocaleString('en')} events, with its rests`,
        value: count / building,
        unit: 'events/s',
      },
      { name: 'the index', value: bytes / count, unit: 'bytes an event' },
      { name: '  against the archive', value: (100 * bytes) / (bare - empty), unit: '%', atMost: 10 },
    ]
    await site.fill(chunks(copies, 1000))
    await site.untilIndexed()
    await site.settle()
    const target = scale > 1 ? 300 : 100
    for (const [name, filterFor] of Object.entries(timedSorts(wording))) {
      const messages = Array.from({ length: QUERIES }, (_, index) => request(filterFor(index)))
      const { times, counts } = await timeEach(bot.relayUrl, messages)
      figures.push(
        { name: `${name} (${percentile(counts, 0.5)} events), median`, value: percentile(times, 0.5), unit: 'ms' },
        {
          name: '  p95',
          value: percentile(times, 0.95),
          unit: 'ms',
          atMost: name.includes('phrase') ? undefined : target,
        },
      )
    }
    const memory = { name: 'peak resident memory of the bot', value: residentMb(bot.child.pid), unit: 'MB' }
    return [...figures, memory, ...(await firstAnswers(bot.relayUrl, known))]
  } finally {
    await site.remove()
    await postgres.stop()
  }
}

export default search
