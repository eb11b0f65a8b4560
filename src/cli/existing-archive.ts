import type { App } from '../app.js'
import { Problem } from '../runtime/problem.js'
import { type Settings, withParts } from './command.js'
import { lacksDatabase, sayOfDataDir } from './data-dir.js'

/** For a command that is of no use without an archive, and so makes none: most often it was run in the wrong folder. */
export function withArchive<T>(settings: Settings, work: (app: App, signal: AbortSignal) => Promise<T>): Promise<T> {
  if (lacksDatabase(settings.config)) {
    sayOfDataDir(settings.config, (folder) => `there is no archive in ${folder}`)
    throw new Problem('not-found', "run it in the bot's folder, or name the bot's config with --config")
  }
  return withParts(settings, async (app, signal) => {
    await app.openDatabase()
    await app.migrate()
    return work(app, signal)
  })
}
