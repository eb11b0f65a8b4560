// What search costs a sync: the real `sync` command beside a running bot, with search off and on by turns.
import { startPostgres } from '../../test/support/postgres.js'
import { scratchFolder } from '../../test/support/scratch.js'
import { corpusOf } from './corpus.js'
import { type Part, percentile, seconds } from './measure.js'
import { openSite } from './site.js'
import { serveCorpus } from './source.js'
import { Wording } from './wording.js'

const EVENTS = 100_000
const ROUNDS = 3

const searchSync: Part = async ({ scale }) => {
  const folder = scratchFolder()
  const corpus = corpusOf(Math.round(EVENTS * scale), 0, new Wording(1).reword)
  const source = await serveCorpus(corpus, folder.path)
  const postgres = await startPostgres()
  let idle: number | undefined

  /** With search on, the time runs until the index has every event. */
  async function rate(enabled: boolean): Promise<number> {
    const site = await openSite(postgres.url)
    try {
      await site.start({ search: { enabled } })
      idle ??= await site.idleTime(source.negentropy)
      const synced = await site.sync(source.negentropy, corpus, idle)
      return corpus.count / (corpus.count / synced.rate + (enabled ? await seconds(site.untilIndexed) : 0))
    } finally {
      await site.remove()
    }
  }

  try {
    const [off, on]: number[][] = [[], []]
    for (let round = 0; round < ROUNDS; round++) {
      off.push(await rate(false))
      on.push(await rate(true))
    }
    const ratios = on.map((each, round) => each / off[round])
    return [
      { name: 'sync with search off, median', value: percentile(off, 0.5), unit: 'events/s' },
      { name: 'sync and index, median', value: percentile(on, 0.5), unit: 'events/s' },
      { name: '  against search off, median', value: percentile(ratios, 0.5), unit: 'x', atLeast: 0.85 },
      { name: '  lowest', value: Math.min(...ratios), unit: 'x' },
      { name: '  highest', value: Math.max(...ratios), unit: 'x' },
    ]
  } finally {
    source.stop()
    await postgres.stop()
    folder.remove()
  }
}

export default searchSync
