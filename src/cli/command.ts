import { Command, Option } from 'commander'
import { jobs } from '../../handlers/index.js'
import type { App } from '../app.js'
import { type Environment, readEnvironment } from '../config/environment.js'
import { loadConfig } from '../config/load.js'
import type { Config } from '../config/schema.js'
import { createLogger, LOG_LEVELS, type Logger, type LogLevel } from '../runtime/log.js'
import { Problem } from '../runtime/problem.js'
import { sharedController } from '../runtime/signals.js'
import { STOP_TIMES } from '../runtime/stop-times.js'
import { suggest } from '../runtime/suggest.js'
import { STANDING_PRICE } from '../shapes/backup.js'
import { readTarget } from '../store/connection/target.js'
import { announceNewData, lacksDatabase, makeDataDir } from './data-dir.js'

export interface Settings {
  config: Config
  environment: Environment
  log: Logger
}

type Work<T> = (app: App, signal: AbortSignal) => Promise<T>

/** A command with the options that all have. `examples` are its arguments, as typed after `relaysonde NAME`. */
export function defineCommand(name: string, description: string, examples: string[]): Command {
  const lines = examples.map((example) => `  relaysonde ${name} ${example}`.trimEnd())
  return new Command(name)
    .description(description)
    .option('--config <file>', 'a YAML file laid over the defaults')
    .addOption(new Option('--log-level <level>', 'how much to log').choices(LOG_LEVELS))
    .addHelpText('after', `\nExamples:\n${lines.join('\n')}`)
}

/** Reads the environment and the config. Unless told otherwise it logs warnings only, to stderr: stdout is for data. */
export function settingsOf(
  command: Command,
  defaultLevel: LogLevel = 'warn',
  stream: NodeJS.WriteStream = process.stderr,
): Settings {
  const options = command.opts<{ config?: string; logLevel?: LogLevel }>()
  // Started without its config, the bot would go out to the public relays.
  if (process.env.npm_config_config && !options.config) {
    throw new Problem('invalid', 'npm took --config for itself; put -- before it, as in: npm start -- --config FILE')
  }
  const environment = readEnvironment()
  const typed = options.logLevel ?? environment.logLevel?.toLowerCase() ?? defaultLevel
  const level = LOG_LEVELS.find((known) => known === typed)
  if (!level) throw new Problem('invalid', `LOG_LEVEL: unknown level; ${suggest(typed, LOG_LEVELS)}`)
  const config = loadConfig(options.config ?? environment.configFile, environment.databaseUrl)
  refuseUnknownJobs(config.dvm.prices)
  // Refuses a bad URL before any part of it can be shown, and marks its password as a secret.
  if (config.database.url) readTarget(config.database.url)
  return { config, environment, log: createLogger(level, stream) }
}

function refuseUnknownJobs(prices: Record<string, number>): void {
  const names: string[] = [...jobs.map(({ name }) => name), STANDING_PRICE]
  const unknown = Object.keys(prices).find((name) => !names.includes(name))
  if (unknown !== undefined)
    throw new Problem('invalid', `dvm.prices.${unknown}: unknown job; ${suggest(unknown, names)}`)
}

function cutShort(): void {
  process.stderr.write('relaysonde: the stop took too long and was cut short; the next start resumes what was open\n')
  process.exit(1)
}

/** Aborts on SIGINT or SIGTERM. Repeats are ignored: under npm, one Ctrl-C arrives twice. */
export function stopSignal(): AbortSignal {
  const controller = sharedController()
  const stop = (): void => {
    controller.abort(new Problem('unavailable', 'interrupted'))
    setTimeout(cutShort, STOP_TIMES.exit).unref()
  }
  for (const name of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(name, stop)
  return controller.signal
}

/** Builds the bot's parts, and takes them down after `work`. It makes nothing in `data_dir`. */
export async function withParts<T>(settings: Settings, work: Work<T>): Promise<T> {
  const signal = stopSignal()
  // Loaded late, so that --help and mistakes are answered at once.
  const { createApp } = await import('../app.js')
  const app = await createApp(settings)
  const prepareToStop = (): void => app.context.db.prepareToStop(signal.reason)
  if (signal.aborted) prepareToStop()
  signal.addEventListener('abort', prepareToStop)
  try {
    return await work(app, signal)
  } finally {
    await app.close()
  }
}

/**
 * For a command that stores something. `await app.borrow(...)` opens the key and the database, shared with a running
 * bot if there is one, and enables the named services without their background work.
 */
export function withApp<T>(settings: Settings, work: Work<T>, { needsKey = true } = {}): Promise<T> {
  if (needsKey || lacksDatabase(settings.config)) makeDataDir(settings.config)
  announceNewData(settings.config, settings.environment, needsKey)
  return withParts(settings, work)
}
