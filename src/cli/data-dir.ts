import { existsSync, mkdirSync, realpathSync } from 'node:fs'
import { join, resolve } from 'node:path'
import type { Environment } from '../config/environment.js'
import type { Config } from '../config/schema.js'
import { messageOf, Problem } from '../runtime/problem.js'
import { otherBots } from './other-bots.js'
import { say } from './output.js'

export const lacksDatabase = (config: Config): boolean =>
  config.database.url === null && !existsSync(join(config.data_dir, 'postgres'))

/** Says `text`, and where a bot runs that may have been meant. */
export function sayOfDataDir({ data_dir }: Config, text: (folder: string) => string): void {
  const folder = existsSync(data_dir) ? realpathSync(data_dir) : resolve(data_dir)
  for (const line of [text(folder), ...otherBots(folder)]) say(line)
}

export function makeDataDir({ data_dir }: Config): void {
  try {
    mkdirSync(data_dir, { recursive: true, mode: 0o700 })
  } catch (error) {
    throw new Problem('invalid', `data_dir: ${messageOf(error)}; name a folder that this user can write to`)
  }
}

/** For a command that is about to make what a bot would have: most often it was run in the wrong folder. */
export function announceNewData(config: Config, environment: Environment, needsKey: boolean): void {
  const isKeyNew =
    needsKey && !environment.privateKey && !environment.bunkerUrl && !existsSync(join(config.data_dir, 'nostr.key'))
  const made = [isKeyNew && 'key', lacksDatabase(config) && 'database'].filter(Boolean)
  // With an external database the events go where they were meant to, and a script need not hear of the key.
  if (lacksDatabase(config) || (isKeyNew && process.stderr.isTTY)) {
    sayOfDataDir(config, (folder) => `making a new ${made.join(' and ')} in ${folder}`)
  }
}
