import { startPostgres } from '../../test/support/postgres.js'
import { scratchFolder } from '../../test/support/scratch.js'
import { corpusOf } from './corpus.js'
import { compare, diskFigures, timeQueries } from './growth.js'
import type { Part } from './measure.js'
import { openSite } from './site.js'
import { serveCorpus } from './source.js'

async function measure(server: string, count: number, folder: string) {
  const corpus = corpusOf(Math.round(count))
  const source = await serveCorpus(corpus, folder)
  const site = await openSite(server)
  try {
    const idle = await site.idleTime(source.negentropy)
    const empty = await site.size()
    const { rate, memory } = await site.sync(source.negentropy, corpus, idle)
    source.stop()
    const disk = [
      ...(await diskFigures(site, corpus.count)),
      { name: 'disk against raw JSON', value: ((await site.size()) - empty) / corpus.bytes, unit: 'x', atMost: 2.2 },
    ]
    return { count: corpus.count, rate, memory: { sync: memory }, disk, queries: await timeQueries(site) }
  } finally {
    source.stop()
    await site.remove()
  }
}

const million: Part = async ({ scale }) => {
  const folder = scratchFolder()
  const postgres = await startPostgres()
  try {
    const small = await measure(postgres.url, 100_000 * scale, folder.path)
    const large = await measure(postgres.url, 1_000_000 * scale, folder.path)
    return [...compare(small, large), ...large.disk]
  } finally {
    await postgres.stop()
    folder.remove()
  }
}

export default million
