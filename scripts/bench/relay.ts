// Requests a second on the bot's own relay, in turns with strfry on the same events.
import { readFileSync } from 'node:fs'
import { chunks } from '../../src/services/synchronizer/kinds.js'
import { startPostgres } from '../../test/support/postgres.js'
import { scratchFolder } from '../../test/support/scratch.js'
import { openClient, request } from './client.js'
import { corpusOf } from './corpus.js'
import { type Figure, type Part, percentile, seconds } from './measure.js'
import { openSite } from './site.js'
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
    return figures
  } finally {
    strfry?.stop()
    await site.remove()
    await postgres.stop()
    folder.remove()
  }
}

export default relay
