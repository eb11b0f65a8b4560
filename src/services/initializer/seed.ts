import { readFile } from 'node:fs/promises'
import type { Context } from '../../context.js'
import { relayScreen } from '../../net/relay-screen.js'
import type { Counts } from '../../runtime/component.js'
import { packagePath } from '../../runtime/package.js'
import { codeOf, messageOf, Problem } from '../../runtime/problem.js'
import { insertRelays } from '../../store/relays/relays.js'
import { parseSeedList } from './seed-list.js'

const MAX_REPORTED_LINES = 20

/** Adds the relays of the seed file. A bad line is reported, and costs no other. */
export async function seedRelays(context: Pick<Context, 'config' | 'db' | 'dialer' | 'log'>): Promise<Counts> {
  const { config, db, log } = context
  if (!config.seed.enabled) return { seeded: 0 }
  const file = config.seed.file_path ?? packagePath('config', 'seed-relays.txt')
  const bytes = await readFile(file).catch((error) => {
    const fault = codeOf(error) === 'ENOENT' ? 'does not exist' : `cannot be read (${messageOf(error)})`
    throw new Problem('invalid', `seed.file_path: ${file} ${fault}; name a file with one relay a line, or null`)
  })
  const { urls, bad } = parseSeedList(bytes, relayScreen(context, 'typed'))
  for (const [index, { line, text, reason }] of bad.entries()) {
    log[index < MAX_REPORTED_LINES ? 'warn' : 'debug'](
      { file, line },
      `seed line ${line} skipped: "${text}": ${reason}`,
    )
  }
  if (bad.length > MAX_REPORTED_LINES) {
    log.warn({ file }, `${bad.length - MAX_REPORTED_LINES} more seed lines skipped; --log-level debug lists them`)
  }
  if (urls.length === 0)
    log.warn({ file }, 'the seed file names no relay; write one a line, as wss://relay.example.com')
  const { added, capped } = await insertRelays(
    db.sql,
    urls.map((url) => ({ url, source: 'seed', vouched: true })),
  )
  if (capped > 0) log.warn({ file, capped }, 'some seed relays were left out, because their host has too many')
  return { seeded: added, refused: bad.length, capped }
}
