// Syncs from a relay that is far away: a proxy holds every byte back for half the round trip, and counts them.
import { once } from 'node:events'
import { type AddressInfo, connect, createServer, type Socket } from 'node:net'
import { startPostgres } from '../../test/support/postgres.js'
import { scratchFolder } from '../../test/support/scratch.js'
import { corpusOf } from './corpus.js'
import type { Figure, Part } from './measure.js'
import { openSite } from './site.js'
import { serveCorpus, strfrySyncRate } from './source.js'

const EVENTS = 100_000
/** With the least rate by windows. A page of 500 for each round trip would give 3,300 and 1,400 events a second. */
const ROUND_TRIPS = [
  { ms: 150, atLeast: 5800 },
  { ms: 350, atLeast: 2500 },
]

/** It has no limit on bandwidth, and loses nothing. */
async function openLink(target: string, roundTripMs: number) {
  const link = { url: '', bytes: 0, close: () => server.close() }
  // Timers of one length fire in the order in which they were set.
  const later = (work: () => void) => (roundTripMs === 0 ? work() : setTimeout(work, roundTripMs / 2))
  const carry = (from: Socket, to: Socket): void => {
    from.setNoDelay().on('error', () => from.destroy())
    from.on('close', () => later(() => to.end()))
    from.on('data', (bytes) => {
      link.bytes += bytes.length
      later(() => to.write(bytes))
    })
  }
  const server = createServer((near) => {
    const far = connect(Number(new URL(target).port), '127.0.0.1')
    carry(near, far)
    carry(far, near)
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  link.url = `ws://127.0.0.1:${(server.address() as AddressInfo).port}`
  return link
}

const link: Part = async ({ scale }) => {
  const folder = scratchFolder()
  const corpus = corpusOf(Math.round(EVENTS * scale))
  const source = await serveCorpus(corpus, folder.path, { compression: true })
  const postgres = await startPostgres()
  try {
    // strfry asks for the same whatever the round trip, 50 events at a time, so its bytes are counted without one.
    const counter = await openLink(source.negentropy, 0)
    const theirs = (await strfrySyncRate(counter.url, corpus, folder.path).finally(counter.close)) && counter.bytes
    const figures: Figure[] = theirs ? [{ name: 'strfry sync, on the wire', value: theirs / 1e6, unit: 'MB' }] : []
    let idle: number | undefined
    for (const { ms, atLeast } of ROUND_TRIPS) {
      for (const method of ['windows', 'negentropy'] as const) {
        const [far, site] = [await openLink(source[method], ms), await openSite(postgres.url)]
        idle ??= await site.idleTime(source.negentropy)
        const sync = await site.sync(far.url, corpus, idle).finally(() => far.close() && site.remove())
        if (sync.method !== method) throw new Error(`the sync went by ${sync.method}, not by ${method}`)
        const isByWindows = method === 'windows'
        const name = `${ms} ms, ${isByWindows ? 'windows' : 'NIP-77'}`
        figures.push({ name, value: sync.rate, unit: 'events/s', atLeast: isByWindows ? atLeast : undefined })
        figures.push({ name: '  on the wire, both ways', value: far.bytes / 1e6, unit: 'MB' })
        if (theirs) figures.push({ name: '  against strfry sync', value: far.bytes / theirs, unit: 'x', atMost: 1 })
      }
    }
    return figures
  } finally {
    source.stop()
    await postgres.stop()
    folder.remove()
  }
}

export default link
