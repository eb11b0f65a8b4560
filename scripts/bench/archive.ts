import { setMaxListeners } from 'node:events'
import { readFileSync } from 'node:fs'
import { NostrFetcher } from 'nostr-fetch'
import { WebSocket } from 'ws'
import { verifier } from '../../src/nostr/verify.js'
import { chunks } from '../../src/runtime/chunks.js'
import { ONCE } from '../../src/runtime/component.js'
import { Synchronizer } from '../../src/services/synchronizer/synchronizer.js'
import { insertEvents } from '../../src/store/archive/events.js'
import type { EventColumns } from '../../src/verifier/event-columns.js'
import { VerifierPool } from '../../src/verifier/verifier-pool.js'
import { openContext } from '../../test/support/open-context.js'
import { createDatabase, startPostgres } from '../../test/support/postgres.js'
import { scratchFolder } from '../../test/support/scratch.js'
import { type Corpus, corpusOf } from './corpus.js'
import { type Figure, type Part, seconds } from './measure.js'
import { serveCorpus } from './source.js'

const EVENTS = 100_000
/** nostr-fetch would need minutes for all of them. */
const FETCHED_SHARE = 0.1

/** Syncs the whole corpus from each URL in turn, into one fresh database. */
async function syncs(server: string, corpus: Corpus, steps: [url: string, method: string][]) {
  const database = await createDatabase(server)
  const context = await openContext(database.url)
  const synchronizer = new Synchronizer(context)
  await synchronizer.enable({ first: true, argument: ONCE })
  const traffic = async (): Promise<number> =>
    (await context.metrics.getSingleMetric('relaysonde_sync_bytes_total').get()).values[0].value
  const results: { rate: number; bytes: number }[] = []
  for (const [url, method] of steps) {
    const before = await traffic()
    const took = await seconds(async () => {
      const { report } = await synchronizer.syncRange({ url, trust: true, since: 0 })
      const stored = results.length === 0 ? corpus.count : 0
      if (report.complete && report.found === corpus.count && report.stored === stored && report.method === method)
        return
      throw new Error(`a sync went wrong: ${JSON.stringify(report)}`)
    })
    results.push({ rate: corpus.count / took, bytes: (await traffic()) - before })
  }
  await synchronizer.disable()
  await context.close()
  await database.drop()
  return results
}

/** The two halves of the work apart, each with the whole machine to itself. */
async function stages(server: string, corpus: Corpus): Promise<{ verify: number; insert: number }> {
  const pool = new VerifierPool('auto')
  const batches = chunks(readFileSync(corpus.path, 'utf8').trimEnd().split('\n'), 1000).map((lines) => ({
    bytes: Buffer.from(lines.join('')),
    lengths: lines.map((line) => Buffer.byteLength(line)),
    held: new Uint8Array(),
  }))
  let columns: EventColumns[] = []
  const verifying = await seconds(async () => {
    columns = await Promise.all(batches.map(async (batch) => (await pool.check(batch)).fresh))
  })
  await pool.close()
  const { sql, drop } = await createDatabase(server)
  const inserting = await seconds(() => pool.write.map(columns, (batch) => insertEvents(sql, batch, 1)))
  await drop()
  return { verify: corpus.count / verifying, insert: corpus.count / inserting }
}

async function nostrFetchRate(url: string, wanted: number): Promise<number> {
  // It adds a listener to one signal for every page.
  setMaxListeners(0)
  const fetcher = NostrFetcher.init({ webSocketConstructor: WebSocket })
  let count = 0
  const took = await seconds(async () => {
    for await (const _ of fetcher.allEventsIterator([url], {}, {}, { enableBackpressure: true }))
      if (++count >= wanted) break
  })
  fetcher.shutdown()
  return count / took
}

const archive: Part = async ({ scale }) => {
  const folder = scratchFolder()
  const corpus = corpusOf(Math.round(EVENTS * scale))
  const source = await serveCorpus(corpus, folder.path)
  const postgres = await startPostgres()
  try {
    // Another path on the same server is another relay to the archive.
    const [first, again, second] = await syncs(postgres.url, corpus, [
      [source.negentropy, 'negentropy'],
      [source.negentropy, 'negentropy'],
      [`${source.negentropy}/second`, 'negentropy'],
    ])
    const [windows, secondByWindows] = await syncs(postgres.url, corpus, [
      [source.windows, 'windows'],
      [`${source.windows}/second`, 'windows'],
    ])
    const { verify, insert } = await stages(postgres.url, corpus)
    const fetched = await nostrFetchRate(source.windows, corpus.count * FETCHED_SHARE)

    const rate = (name: string, value: number): Figure => ({ name, value, unit: 'events/s' })
    const ratio = (name: string, value: number, atLeast: number): Figure => ({ name, value, unit: 'x', atLeast })
    return [
      rate('sync with NIP-77', first.rate),
      rate('sync with windows', windows.rate),
      rate('already held, from a second relay with NIP-77', second.rate),
      rate('already held, from a second relay with windows', secondByWindows.rate),
      rate(`verify only (${verifier().name}, all threads)`, verify),
      rate('insert only', insert),
      rate('nostr-fetch, verified and not stored', fetched),
      ratio('NIP-77 against nostr-fetch', first.rate / fetched, 20),
      ratio('windows against nostr-fetch', windows.rate / fetched, 15),
      ratio('second copy against first, NIP-77', second.rate / first.rate, 3),
      ratio('second copy against first, windows', secondByWindows.rate / windows.rate, 3),
      { name: 'bytes for an unchanged relay', value: (100 * again.bytes) / first.bytes, unit: '%', atMost: 5 },
    ]
  } finally {
    source.stop()
    await postgres.stop()
    folder.remove()
  }
}

export default archive
