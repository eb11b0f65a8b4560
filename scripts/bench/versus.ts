// The sync command against `strfry sync`. Either varies by half from run to run, so they take turns.
import { rmSync } from 'node:fs'
import { join } from 'node:path'
import { findPrograms } from '../../src/store/embedded/programs.js'
import { startPostgres } from '../../test/support/postgres.js'
import { scratchFolder } from '../../test/support/scratch.js'
import { corpusOf } from './corpus.js'
import { type Part, spread } from './measure.js'
import { openSite } from './site.js'
import { serveCorpus, strfrySyncRate } from './source.js'
import { isTrial } from './trial.js'

const EVENTS = 100_000
const ROUNDS = 5

const versus: Part = async ({ scale }) => {
  const folder = scratchFolder()
  const corpus = corpusOf(Math.round(EVENTS * scale))
  const source = await serveCorpus(corpus, folder.path)
  const postgres = await startPostgres()
  console.log(`PostgreSQL from ${findPrograms()}`)
  const [ours, theirs]: number[][] = [[], []]
  try {
    for (let round = 0; round < (isTrial(scale) ? 1 : ROUNDS); round++) {
      const site = await openSite(postgres.url)
      // Each side's time includes the start of its command.
      ours.push((await site.sync(source.negentropy, corpus, 0).finally(site.remove)).rate)
      const rate = await strfrySyncRate(source.negentropy, corpus, folder.path)
      if (rate) theirs.push(rate)
      rmSync(join(folder.path, 'copy'), { recursive: true, force: true })
    }
  } finally {
    source.stop()
    await postgres.stop()
    folder.remove()
  }
  const ratios = theirs.map((rate, round) => ours[round] / rate)
  return [
    ...spread('relaysonde sync', ours, 'events/s'),
    ...spread('strfry sync', theirs, 'events/s'),
    ...spread('against strfry sync', ratios, 'x', 2),
  ]
}

export default versus
