// Inserting alone, and the room that an event takes; beside an earlier release if BASELINE names its checkout.
import pLimit from 'p-limit'
import { batchesOf } from './corpus.js'
import { type Figure, type Part, seconds, spread } from './measure.js'
import { BASELINE, type Release, releaseAt } from './release.js'
import { isTrial } from './trial.js'

const EVENTS = 100_000
const ROUNDS = 3
/** As a sync has. */
const WRITERS = 2

async function side(release: Release, count: number) {
  const postgres = await release.startPostgres()
  const batches = [...batchesOf(count, 0, false)].map(release.toColumns)
  const result = { rates: [] as number[], bytes: 0, listBytes: 0 }
  async function round(): Promise<void> {
    const { sql, drop } = await release.createDatabase(postgres.url)
    const size = async (): Promise<number> =>
      (await sql`select pg_database_size(current_database()) - pg_total_relation_size('sightings') as bytes`)[0].bytes
    const before = await size()
    result.rates.push(
      count / (await seconds(() => pLimit(WRITERS).map(batches, (batch) => release.insertEvents(sql, batch, 1)))),
    )
    result.bytes = ((await size()) - before) / count
    const [{ bytes }] = await sql`select coalesce(sum(pg_column_size(tags)), 0) as bytes from events where kind = 3`
    result.listBytes = bytes / count
    await drop()
  }
  return { result, round, stop: postgres.stop }
}

const insert: Part = async ({ scale }) => {
  const count = Math.round(EVENTS * scale)
  const ours = await side(await releaseAt(), count)
  const earlier = BASELINE ? await side(await releaseAt(BASELINE), count) : undefined
  try {
    for (let round = 0; round < (isTrial(scale) ? 1 : ROUNDS); round++) {
      await ours.round()
      await earlier?.round()
    }
  } finally {
    await Promise.all([ours.stop(), earlier?.stop()])
  }
  const { rates, bytes, listBytes } = ours.result
  const ratios = earlier?.result.rates.map((rate, round) => rates[round] / rate) ?? []
  const before: Figure[] = earlier
    ? [{ name: 'an event, in the earlier release', value: earlier.result.bytes, unit: 'bytes' }]
    : []
  return [
    ...spread('inserting', rates, 'events/s'),
    ...spread('against the earlier release', ratios, 'x', 1.3),
    { name: 'an event, without sightings', value: bytes, unit: 'bytes', atMost: 1300 },
    { name: "of that, follow lists' tags", value: listBytes, unit: 'bytes' },
    ...before,
  ]
}

export default insert
