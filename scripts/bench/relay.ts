// Requests a second on the bot's own relay, in turns with strfry on the same events.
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
const TURNS = 3
const TURN_MS = 1500
/** Different filters of each sort. */
const FILTERS = 500

/** People are drawn by the events that they wrote, so the busy ones are in every feed. */
function sortsOf(events): { name: string; atLeast: number; messages: string[] }[] {
  let drawn = 0
  const draw = (list) => list[(++drawn * 7919) % list.length]
  const notes = events.filter(({ kind }) => kind === 1)
  const replies = notes.filter(({ tags }) => tags[0]?.[0] === 'e')
  const people = (count: number): string[] => {
    const pubkeys = new Set<string>()
    for (let tries = 0; pubkeys.size < count && tries < notes.length; tries++) pubkeys.add(draw(notes).pubkey)
    return [...pubkeys]
  }
  const sort = (name: string, atLeast: number, filter: () => object) => ({
    name,
    atLeast,
    messages: Array.from({ length: FILTERS }, () => request(filter())),
  })
  return [
    sort('by id', 0.25, () => ({ ids: [draw(notes).id] })),
    sort('a thread', 0.25, () => ({ kinds: [1], '#e': [draw(replies).tags[0][1]], limit: 100 })),
    sort('50 profiles', 0.4, () => ({ kinds: [0], authors: people(50) })),
    sort('a feed of 300 authors', 0.4, () => ({ kinds: [1, 6], authors: people(300), limit: 100 })),
  ]
}

async function eventsFor(url: string, messages: string[]): Promise<number> {
  const client = await openClient(url)
  let count = 0
  for (const message of messages) count += await client.ask(message)
  client.close()
  return count
}

async function turn(url: string, messages: string[], ms: number, isCompressed: boolean): Promise<number> {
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
    const sorts = sortsOf(events)
    await site.fill(chunks(events.splice(0), 1000))
    await site.settle()
    const urls = [(await site.start()).relayUrl, ...(strfry ? [strfry.negentropy] : [])]
    const figures: Figure[] = []
    const compare = async (name: string, messages: string[], atLeast?: number): Promise<void> => {
      const rates = urls.map((): number[] => [])
      for (let count = 0; count < TURNS; count++)
        for (const [index, url] of urls.entries())
          rates[index].push(await turn(url, messages, TURN_MS * scale, atLeast === undefined))
      const [ours, theirs] = rates.map((each) => percentile(each, 0.5))
      figures.push({ name, value: ours, unit: 'requests/s' })
      if (theirs) figures.push({ name: '  strfry', value: theirs, unit: 'requests/s' })
      if (theirs) figures.push({ name: '  against strfry', value: ours / theirs, unit: 'x', atLeast })
    }
    for (const { name, atLeast, messages } of sorts) {
      const counts = await Promise.all(urls.map((url) => eventsFor(url, messages)))
      if (counts[0] === 0 || new Set(counts).size > 1) throw new Error(`${name}: the relays sent ${counts} events`)
      await compare(`${name} (${(counts[0] / FILTERS).toFixed(1)} events)`, messages, atLeast)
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
