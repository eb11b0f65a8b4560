import { execFileSync } from 'node:child_process'
import { once } from 'node:events'
import { mkdirSync } from 'node:fs'
import { join } from 'node:path'
import { text } from 'node:stream/consumers'
import { WebSocket } from 'ws'
import { installation } from '../../test/support/bot.js'
import { createDatabase, startPostgres } from '../../test/support/postgres.js'
import { scratchFolder } from '../../test/support/scratch.js'
import { corpusOf } from './corpus.js'
import { type Figure, type Part, percentile, residentMb, seconds } from './measure.js'
import { serveCorpus } from './source.js'

const SIZES = [100_000, 1_000_000]
const QUERIES = 300
const LIMIT = 20

/** The real command, from its start to its exit. */
async function timeSync(site: ReturnType<typeof installation>, url: string, until: number) {
  const child = site.launch(['sync', url, '--since', '0', '--until', String(until), '--json'])
  let memory = 0
  const watching = setInterval(() => {
    try {
      memory = residentMb(child.pid) || memory
    } catch {
      // It has just exited.
    }
  }, 100)
  const output = Promise.all([text(child.stdout), text(child.stderr)])
  const took = await seconds(() => once(child, 'exit'))
  clearInterval(watching)
  const [stdout, stderr] = await output
  if (child.exitCode !== 0) throw new Error(`the sync failed: ${stdout}${stderr}`)
  return { took, memory, stored: JSON.parse(stdout).stored }
}

/** Median milliseconds from REQ to EOSE. Each filter must find something. */
async function timeQueries(url: string, filters: object[]): Promise<number> {
  const socket = new WebSocket(url)
  await once(socket, 'open')
  const times = []
  for (const filter of filters) {
    const types = []
    const answered = new Promise((resolve) =>
      socket.on(
        'message',
        (frame) => types.push(JSON.parse(String(frame))[0]) && types.at(-1) !== 'EVENT' && resolve(undefined),
      ),
    )
    socket.send(JSON.stringify(['REQ', 'q', { ...filter, limit: LIMIT }]))
    times.push(1000 * (await seconds(() => answered)))
    socket.removeAllListeners('message')
    if (types[0] !== 'EVENT') throw new Error(`nothing came for ${JSON.stringify(filter)}`)
  }
  socket.close()
  return percentile(times, 0.5)
}

async function measure(server: string, count: number, folder: string) {
  mkdirSync(folder)
  const corpus = corpusOf(count)
  const source = await serveCorpus(corpus, folder)
  const { url, sql, drop } = await createDatabase(server)
  // The finder would still be reading the larger archive during the queries, and be done with the smaller.
  const off = { enabled: false }
  const site = installation({ database: { url }, finder: off, monitor: off, synchronizer: off })
  try {
    // What starting and stopping take is left out of the rate, or it would flatter the larger run.
    await timeSync(site, source.negentropy, 1)
    const idle = await timeSync(site, source.negentropy, 1)
    const size = async (): Promise<number> => (await sql`select pg_database_size(current_database()) as bytes`)[0].bytes
    const empty = await size()
    const { took, memory, stored } = await timeSync(site, source.negentropy, corpus.until)
    if (stored !== count) throw new Error(`${stored} of ${count} events were stored`)
    const disk = ((await size()) - empty) / corpus.bytes
    source.stop()

    // Otherwise these would happen in the middle of the queries.
    await sql`vacuum analyze`
    await sql`checkpoint`
    execFileSync('sync')
    const sample = await sql`
      select encode(id, 'hex') as id, encode(pubkey, 'hex') as pubkey, kind, created_at, tags -> 1 ->> 1 as mentioned
      from events where tags -> 1 ->> 0 = 'p' order by id limit ${QUERIES}`
    const { relayUrl, stop } = await site.start()
    const kinds = {
      id: ({ id }) => ({ ids: [id] }),
      author: ({ pubkey }) => ({ authors: [pubkey] }),
      kind: ({ kind, created_at }) => ({ kinds: [kind], until: created_at }),
      tag: ({ mentioned }) => ({ '#p': [mentioned] }),
    }
    await timeQueries(
      relayUrl,
      sample.map(({ created_at }) => ({ until: created_at })),
    )
    const queries: Record<string, number> = {}
    for (const [name, filterFor] of Object.entries(kinds))
      queries[name] = await timeQueries(relayUrl, sample.map(filterFor))
    await stop()
    return { count, rate: count / (took - idle.took), memory, disk, queries }
  } finally {
    source.stop()
    await site.remove()
    await drop()
  }
}

const million: Part = async ({ scale }) => {
  const folder = scratchFolder()
  const postgres = await startPostgres()
  try {
    const runs = []
    for (const size of SIZES)
      runs.push(await measure(postgres.url, Math.round(size * scale), join(folder.path, String(size))))
    const [small, large] = runs
    const at = ({ count }): string => `at ${count.toLocaleString('en')}`
    return [
      ...runs.map((run) => ({ name: `sync ${at(run)}`, value: run.rate, unit: 'events/s' })),
      { name: 'rate kept', value: (100 * large.rate) / small.rate, unit: '%', atLeast: 70 },
      { name: `peak resident memory ${at(small)}`, value: small.memory, unit: 'MB' },
      { name: `peak resident memory ${at(large)}`, value: large.memory, unit: 'MB', atMost: 600 },
      { name: 'disk against raw JSON', value: large.disk, unit: 'x', atMost: 2.2 },
      ...Object.keys(small.queries).flatMap((name): Figure[] => [
        { name: `query by ${name} ${at(large)}, median`, value: large.queries[name], unit: 'ms' },
        {
          name: `  against its time ${at(small)}`,
          value: large.queries[name] / small.queries[name],
          unit: 'x',
          atMost: 2,
        },
      ]),
    ]
  } finally {
    await postgres.stop()
    folder.remove()
  }
}

export default million
