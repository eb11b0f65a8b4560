// What is measured at one size of the archive, and how two sizes compare.
import { request, timeAnswers } from './client.js'
import type { Figure } from './measure.js'
import type { Site } from './site.js'

const QUERIES = 300
const LIMIT = 20

export interface Stage {
  count: number
  rate: number
  /** Peak resident MB, by the name of the process. */
  memory: Record<string, number>
  /** Median milliseconds, by the sort of filter. */
  queries: Record<string, number>
}

/** Filters for events from all over the archive, each asked once. `start` starts the bot. */
export async function timeQueries(site: Site, start = () => site.start()): Promise<Stage['queries']> {
  await site.settle()
  const sample = await site.sql`
    select encode(id, 'hex') as id, encode(pubkey, 'hex') as pubkey, kind, created_at, tags -> 1 ->> 1 as mentioned
    from events where kind = 7 order by id limit ${QUERIES}`
  const { relayUrl, stop } = await start()
  const time = async (filterFor): Promise<number> => {
    const messages = sample.map((row) => request({ ...filterFor(row), limit: LIMIT }))
    const { ms, events } = await timeAnswers(relayUrl, messages)
    if (events === 0) throw new Error(`nothing came for a filter like ${messages[0]}`)
    return ms
  }
  // Warms the bot up.
  await time(({ created_at }) => ({ until: created_at }))
  const queries = {
    id: await time(({ id }) => ({ ids: [id] })),
    author: await time(({ pubkey }) => ({ authors: [pubkey] })),
    kind: await time(({ kind, created_at }) => ({ kinds: [kind], until: created_at })),
    tag: await time(({ mentioned }) => ({ '#p': [mentioned] })),
  }
  await stop()
  return queries
}

export function compare(small: Stage, large: Stage): Figure[] {
  const at = ({ count }: Stage): string => `at ${count.toLocaleString('en')}`
  return [
    ...[small, large].map((stage) => ({ name: `sync ${at(stage)}`, value: stage.rate, unit: 'events/s' })),
    { name: 'rate kept', value: (100 * large.rate) / small.rate, unit: '%', atLeast: 70 },
    ...Object.keys(small.memory).flatMap((name) => [
      { name: `peak resident memory of ${name} ${at(small)}`, value: small.memory[name], unit: 'MB' },
      { name: `  ${at(large)}`, value: large.memory[name], unit: 'MB', atMost: 600 },
    ]),
    ...Object.keys(small.queries).flatMap((name) => [
      { name: `query by ${name} ${at(large)}, median`, value: large.queries[name], unit: 'ms' },
      {
        name: `  against its time ${at(small)}`,
        value: large.queries[name] / small.queries[name],
        unit: 'x',
        atMost: 2,
      },
    ]),
  ]
}

/** What the estimates for a larger archive rest on. */
export async function diskFigures(site: Site, count: number): Promise<Figure[]> {
  const [{ total, indexes, sightings }] = await site.sql`
    select sum(pg_total_relation_size(oid))::bigint as total, sum(pg_indexes_size(oid))::bigint as indexes,
      pg_total_relation_size('sightings') as sightings
    from pg_class where relkind = 'r' and relnamespace = 'public'::regnamespace`
  return [
    { name: 'disk', value: total / count, unit: 'bytes an event' },
    { name: '  of that, indexes', value: indexes / count, unit: 'bytes an event' },
    { name: '  of that, one sighting with its indexes', value: sightings / count, unit: 'bytes an event' },
  ]
}
