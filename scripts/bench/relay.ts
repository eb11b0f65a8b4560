// Requests a second on the bot's own relay, by rounds with strfry on the same events.
import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { WebSocket } from 'ws'
import { chunks } from '../../src/runtime/chunks.js'
import { now, pause } from '../../src/runtime/clock.js'
import { startPostgres } from '../../test/support/postgres.js'
import { scratchFolder } from '../../test/support/scratch.js'
import { openClient, request } from './client.js'
import { batchesOf, corpusOf, finish } from './corpus.js'
import { type Figure, type Part, percentile, seconds } from './measure.js'
import { openSite, type Site } from './site.js'
import { STRFRY, serveCorpus } from './source.js'

const EVENTS = 100_000
const CLIENTS = 8
const ROUNDS = 3
const ROUND_MS = 1200
/** So many of each sort's filters are asked of both relays first, to see that they agree. */
const COMPARED = 300

/**
 * People are drawn by the events that they wrote, so the busy ones are in every feed but the quiet one. Each sort has about
 * as many different filters as a round asks, from all over the archive.
 */
function sortsOf(events, scale: number): { name: string; atLeast: number; messages: string[] }[] {
  let drawn = 0
  const draw = (list) => list[(++drawn * 7919) % list.length]
  const notes = events.filter(({ kind }) => kind === 1)
  const replies = notes.filter(({ tags }) => tags[0]?.[0] === 'e')
  const writers = [...new Set(notes.map(({ pubkey }) => pubkey))]
  const people = (count: number, among = () => draw(notes).pubkey): string[] => {
    const pubkeys = new Set<string>()
    for (let tries = 0; pubkeys.size < count && tries < notes.length; tries++) pubkeys.add(among())
    return [...pubkeys]
  }
  const sort = (name: string, atLeast: number, count: number, filter: () => object) => ({
    name,
    atLeast,
    messages: Array.from({ length: Math.max(20, count * scale) }, () => request(filter())),
  })
  return [
    sort('by id', 0.5, 30_000, () => ({ ids: [draw(notes).id] })),
    sort('a thread', 0.5, 20_000, () => ({ kinds: [1], '#e': [draw(replies).tags[0][1]], limit: 100 })),
    sort('50 profiles', 0.7, 4000, () => ({ kinds: [0], authors: people(50) })),
    sort('a feed of 300 quiet authors', 0.7, 1000, () => ({
      kinds: [1, 6],
      authors: people(300, () => draw(writers)),
      limit: 100,
    })),
    sort('a feed of 300 authors', 0.7, 1000, () => ({ kinds: [1, 6], authors: people(300), limit: 100 })),
  ]
}

async function eventsFor(url: string, messages: string[]): Promise<number> {
  const client = await openClient(url)
  let count = 0
  for (const message of messages) count += await client.ask(message)
  client.close()
  return count
}

/** Requests a second. */
async function round(url: string, messages: string[], ms: number, isCompressed: boolean): Promise<number> {
  const clients = await Promise.all(Array.from({ length: CLIENTS }, () => openClient(url, isCompressed)))
  const end = performance.now() + ms
  let asked = 0
  const keepAsking = async ({ ask, close }): Promise<void> => {
    while (performance.now() < end) await ask(messages[asked++ % messages.length])
    close()
  }
  const took = await seconds(() => Promise.all(clients.map(keepAsking)))
  return asked / took
}

/**
 * The p95 of milliseconds from when this process begins to store an event until a subscriber of the bot's has it, while
 * older events are stored at full speed. The subscriber takes all notes, those too.
 */
async function liveDelay(site: Site, url: string, backfill: number): Promise<number> {
  const socket = new WebSocket(url, { perMessageDeflate: false })
  await once(socket, 'open')
  socket.send(request({ kinds: [1], limit: 0 }))
  await once(socket, 'message')
  let isFilling = true
  const filling = site.fill(batchesOf(backfill, 1, false)).finally(() => {
    isFilling = false
  })
  const delays: number[] = []
  for (; isFilling; await pause(20)) {
    const note = finish({ author: 'live', created_at: now(), kind: 1, tags: [], content: `${delays.length}` }, false)
    const heard = new Promise((resolve) =>
      socket.on('message', (frame: Buffer) => frame.includes(note.id) && resolve(0)),
    )
    delays.push(1000 * (await seconds(() => Promise.all([site.fill([[note]]), heard]))))
    socket.removeAllListeners('message')
  }
  await filling
  socket.close()
  return percentile(delays, 0.95)
}

const relay: Part = async ({ scale }) => {
  const folder = scratchFolder()
  const corpus = corpusOf(Math.round(EVENTS * scale))
  const postgres = await startPostgres()
  const site = await openSite(postgres.url)
  const strfry = STRFRY ? await serveCorpus(corpus, folder.path, { compression: true }) : undefined
  try {
    const events = readFileSync(corpus.path, 'utf8')
      .trimEnd()
      .split('\n')
      .map((line) => JSON.parse(line))
    const sorts = sortsOf(events, scale)
    await site.fill(chunks(events.splice(0), 1000))
    await site.settle()
    const urls = [(await site.start()).relayUrl, ...(strfry ? [strfry.negentropy] : [])]
    const figures: Figure[] = []
    const compare = async (name: string, messages: string[], atLeast?: number): Promise<void> => {
      const rates = urls.map((): number[] => [])
      for (let count = 0; count < ROUNDS; count++)
        for (const [index, url] of urls.entries())
          rates[index].push(await round(url, messages, ROUND_MS * scale, atLeast === undefined))
      const [ours, theirs] = rates.map((each) => percentile(each, 0.5))
      figures.push({ name, value: ours, unit: 'requests/s' })
      if (theirs) figures.push({ name: '  strfry', value: theirs, unit: 'requests/s' })
      if (theirs) figures.push({ name: '  against strfry', value: ours / theirs, unit: 'x', atLeast })
    }
    for (const { name, atLeast, messages } of sorts) {
      const some = messages.slice(-COMPARED)
      const counts = await Promise.all(urls.map((url) => eventsFor(url, some)))
      if (counts[0] === 0 || new Set(counts).size > 1) throw new Error(`${name}: the relays sent ${counts} events`)
      await compare(`${name} (${(counts[0] / some.length).toFixed(1)} events)`, messages, atLeast)
    }
    await compare('the feed, compressed', sorts.at(-1).messages)
    const delay = await liveDelay(site, urls[0], corpus.count)
    return [
      ...figures,
      { name: 'from storing to a subscriber, during a backfill, p95', value: delay, unit: 'ms', atMost: 1000 },
    ]
  } finally {
    strfry?.stop()
    await site.remove()
    await postgres.stop()
    folder.remove()
  }
}

export default relay
