// The `dataset` command at two sizes, and then the bot writing while it answers jobs. `--scale 10` is one and ten million.
import { once } from 'node:events'
import { join } from 'node:path'
import { text } from 'node:stream/consumers'
import { pause } from '../../src/runtime/clock.js'
import { archiveRelayId } from '../../src/store/archive/provenance.js'
import { makeRequest } from '../../test/support/customer.js'
import { startPostgres } from '../../test/support/postgres.js'
import { batchesOf } from './corpus.js'
import { connect } from './job-client.js'
import { type Figure, type Part, percentile, residentMb, seconds } from './measure.js'
import { openSite, type Site } from './site.js'

const SIZES = [100_000, 1_000_000]
/** The mix is made in runs of at most this many events. */
const PART = 1_000_000
const UNLIMITED = 10_000_000

/** To a new folder, or to one that is up to date. */
async function write(site: Site, folder: string) {
  const child = site.launch(['dataset', folder, '--json'])
  let memory = 0
  const watching = setInterval(() => {
    try {
      memory = residentMb(child.pid) || memory
    } catch {
      // It has just exited.
    }
  }, 50)
  const output = Promise.all([text(child.stdout), text(child.stderr)])
  const took = await seconds(() => once(child, 'exit'))
  clearInterval(watching)
  const [stdout, stderr] = await output
  if (child.exitCode !== 0) throw new Error(`the command failed: ${stderr}`)
  return { took, memory, total: JSON.parse(stdout).total }
}

/** The milliseconds of jobs that are asked for one after another, until the bot has written the whole archive. */
async function jobsWhileWriting(site: Site): Promise<number[]> {
  const place = join(site.path, 'continuous')
  const rate_limit = { per_minute: UNLIMITED, total_per_minute: UNLIMITED }
  const bot = await site.start({ dataset: { to: place }, dvm: { rate_limit } })
  const { ask, close } = await connect(bot.relayUrl)
  const isDone = async (): Promise<boolean> =>
    (await site.sql`select from datasets where place = ${place} and seq = (select max(seq) from events)`).length > 0
  const times: number[] = []
  do {
    times.push((await ask(makeRequest(5762, [['p', bot.pubkey]]))).ms)
    await pause(50)
  } while (!(await isDone()))
  close()
  await bot.stop()
  return times
}

const dataset: Part = async ({ scale }) => {
  const postgres = await startPostgres()
  const site = await openSite(postgres.url)
  try {
    const relay = await archiveRelayId(site.sql, 'wss://relay.example.com/', false)
    const sizes = process.env.SIZES?.split(',').map(Number) ?? SIZES.map((size) => Math.round(size * scale))
    const empty = await site.size()
    const figures: Figure[] = []
    const memories: number[] = []
    let [stored, part] = [0, 0]
    for (const size of sizes) {
      for (; stored < size; stored += Math.min(PART, size - stored)) {
        await site.fill(batchesOf(Math.min(PART, size - stored), part++, false), relay)
      }
      stored = size
      await site.settle()
      const { took, memory, total } = await write(site, `${size}`)
      const idle = await write(site, `${size}`)
      memories.push(memory)
      figures.push(
        {
          name: `${total.events.toLocaleString('en')} public events of ${size.toLocaleString('en')}`,
          value: total.events / took,
          unit: 'events/s',
          atLeast: 20_000,
        },
        { name: '  a run with nothing new', value: idle.took, unit: 's' },
        {
          name: `  ${total.files} files, sightings included`,
          value: total.bytes / total.events,
          unit: 'bytes an event',
          atMost: 500,
        },
        { name: '  the database', value: ((await site.size()) - empty) / size, unit: 'bytes an event' },
        { name: '  peak resident memory', value: memory, unit: 'MB' },
      )
      if (size !== sizes[0]) continue
      const times = await jobsWhileWriting(site)
      figures.push(
        { name: `  median of ${times.length} jobs while the bot writes it`, value: percentile(times, 0.5), unit: 'ms' },
        { name: '  p99', value: percentile(times, 0.99), unit: 'ms', atMost: 250 },
      )
    }
    return [
      ...figures,
      {
        name: 'memory, the last size against the first',
        value: memories.at(-1) / memories[0],
        unit: 'x',
        atMost: 1.25,
      },
    ]
  } finally {
    await site.remove()
    await postgres.stop()
  }
}

export default dataset
