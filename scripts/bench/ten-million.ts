// One archive grows in twenty parts. The second and the last come by the real `sync` command, beside a bot whose finder
// is a part behind. The others are only there to be large, so they are stored without being signed or verified.
import { readState, writeState } from '../../src/store/cluster/service-state.js'
import { startPostgres } from '../../test/support/postgres.js'
import { scratchFolder } from '../../test/support/scratch.js'
import { batchesOf, corpusOf } from './corpus.js'
import { compare, diskFigures, type Stage, timeQueries } from './growth.js'
import { type Part, residentMb, seconds } from './measure.js'
import { openSite, type Site } from './site.js'
import { serveCorpus } from './source.js'

const EVENTS = 10_000_000
const PARTS = 20

async function measure(site: Site, step: number, part: number): Promise<Stage> {
  /** The finder goes on after the event with this `seq`. */
  const start = async (seq: number) => {
    await writeState(site.sql, 'finder', 'events', seq)
    return site.start({ finder: { enabled: true, interval: 60 } })
  }
  const folder = scratchFolder()
  const corpus = corpusOf(step, part)
  const source = await serveCorpus(corpus, folder.path)
  try {
    await site.settle()
    const idle = await site.idleTime(source.negentropy)
    const [{ behind }] = await site.sql`select max(seq) - ${step} as behind from events`
    const bot = await start(behind)
    const { rate, memory } = await site.sync(source.negentropy, corpus, idle)
    const finder = residentMb(bot.child.pid)
    await bot.stop()
    if ((await readState<number>(site.sql, 'finder', 'events')) <= behind) throw new Error('the finder read nothing')
    source.stop()
    // From the beginning, so that it is as busy during the queries at either size.
    const queries = await timeQueries(site, () => start(0))
    return { count: step * (part + 1), rate, memory: { sync: memory, 'the bot': finder }, queries }
  } finally {
    source.stop()
    folder.remove()
  }
}

const tenMillion: Part = async ({ scale }) => {
  const step = Math.round((EVENTS * scale) / PARTS)
  const postgres = await startPostgres()
  const site = await openSite(postgres.url)
  try {
    const stages: Stage[] = []
    for (let part = 0; part < PARTS; part++) {
      const took = await seconds(async () => {
        if (part === 1 || part === PARTS - 1) stages.push(await measure(site, step, part))
        else await site.fill(batchesOf(step, part, false), 1)
      })
      console.log(`${(step * (part + 1)).toLocaleString('en')} events, after another ${took.toFixed(0)} s`)
    }
    const [first, last] = stages
    return [...compare(first, last), ...(await diskFigures(site, last.count))]
  } finally {
    await site.remove()
    await postgres.stop()
  }
}

export default tenMillion
