import type { Command } from 'commander'
import type { App } from '../app.js'
import { PLACE_HINT, placeName, readPlace } from '../config/dataset-place.js'
import type { Summary } from '../dataset/writer.js'
import { pause } from '../runtime/clock.js'
import { Problem } from '../runtime/problem.js'
import { plainText } from '../runtime/text.js'
import { listed, plural, sizeText } from '../runtime/wording.js'
import { defineCommand, settingsOf } from './command.js'
import { withArchive } from './existing-archive.js'
import { printJson } from './output.js'
import { ProgressBar } from './progress.js'

const RETRY_MS = 500

export function datasetCommand(): Command {
  const examples = ['./nostr', 's3://bucket/nostr --json']
  return defineCommand('dataset', 'write what is new of public events, sightings and checks as Parquet', examples)
    .argument('[place]', 'a folder, or s3://bucket/prefix with the AWS_* variables set; by default dataset.to')
    .option('--adopt', 'go on with a dataset that another database wrote, or from which files are gone')
    .option('--json', 'print the counts as JSON')
    .action(async (typed: string | undefined, options: { adopt?: boolean; json?: boolean }, command: Command) => {
      const settings = settingsOf(command)
      const place = readPlace(typed ?? settings.config.dataset.to ?? '')
      if (!place) throw new Problem('invalid', `say where the dataset is to be: ${PLACE_HINT}`)
      const name = placeName(place)
      const progress = new ProgressBar()

      const write = async (app: App, signal: AbortSignal): Promise<Summary> => {
        const [{ runDataset }, { settleAudiences }] = await Promise.all([
          import('../services/dataset/run.js'),
          import('../services/initializer/audiences.js'),
        ])
        const { context } = app
        await app.openArchive()
        // After an upgrade, it is not yet known which events are public.
        await settleAudiences(context, signal)
        const { aws } = settings.environment
        const order = {
          place,
          aws,
          mayBeginAnew: true,
          adopts: options.adopt,
          onProgress: progress.update.bind(progress),
        }
        try {
          for (let tries = 0; ; tries++) {
            const summary = await runDataset(context, order, signal)
            if (summary) return summary
            if (tries === 0) progress.say('another process is writing a dataset; waiting for it')
            await pause(RETRY_MS, signal)
          }
        } catch (error) {
          if (signal.aborted) throw new Problem('unavailable', 'interrupted; run it again to go on')
          throw error instanceof Problem ? new Problem(error.code, `cannot write to ${name}: ${error.message}`) : error
        } finally {
          progress.clear()
        }
      }
      const { added, erased, total } = await withArchive(settings, write)
      if (options.json) return printJson({ ...added, erased, total })
      const rows = ({ events, sightings, checks }: Summary['added']): string =>
        listed([plural(events, 'event'), plural(sightings, 'sighting'), plural(checks, 'check')])
      process.stdout.write(`wrote ${rows(added)}${erased > 0 ? `, and erased ${plural(erased, 'event')}` : ''}\n`)
      process.stdout.write(
        `${plainText(name, 2000)} has ${rows(total)}: ${sizeText(total.bytes)} in ${plural(total.files, 'file')}\n`,
      )
    })
}
