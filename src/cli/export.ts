import type { Command } from 'commander'
import type { z } from 'zod'
import type { App } from '../app.js'
import { type EventFilter, parseFilter } from '../nostr/filter.js'
import { Problem } from '../runtime/problem.js'
import { parseOrRefuse } from '../shapes/parse-or-refuse.js'
import { typedEventId, typedPubkey, typedTime } from '../shapes/typed-input.js'
import type { Sql } from '../store/database.js'
import { defineCommand, settingsOf, withParts } from './command.js'
import { lacksDatabase, sayOfDataDir } from './data-dir.js'
import { printEvents } from './output.js'
import { ProgressBar } from './progress.js'
import { failIfStrict, strictOption } from './strict.js'

const EXAMPLE = `'{"kinds":[0,3],"since":1735689600}'`
const TYPED_FIELDS: Record<string, z.ZodType> = {
  authors: typedPubkey,
  '#p': typedPubkey,
  '#P': typedPubkey,
  ids: typedEventId,
  '#e': typedEventId,
  '#E': typedEventId,
  '#q': typedEventId,
  since: typedTime,
  until: typedTime,
}

export function exportCommand(): Command {
  const examples = ['> events.jsonl', `--filter ${EXAMPLE} | gzip > profiles.jsonl.gz`]
  return defineCommand('export', 'print archived events, one JSON object a line, oldest first', examples)
    .option(
      '--filter <json>',
      'a NIP-01 filter, which may hold npubs, notes and dates; by default every event, private and replaced ones too',
    )
    .option('--json', 'changes nothing: the output is always JSON')
    .addOption(strictOption('there is no archive'))
    .action(async (options: { filter?: string; strict?: boolean }, command: Command) => {
      const filter = readFilter(options.filter ?? '{}')
      const settings = settingsOf(command)
      const { config } = settings
      const exportIfThere = async (app: App, signal: AbortSignal): Promise<boolean> => {
        await app.openDatabase()
        const { sql } = app.context.db
        if (!(await hasArchive(sql))) return false
        await app.migrate()
        await exportEvents(sql, filter, options.filter === undefined, signal)
        return true
      }
      if (!lacksDatabase(config) && (await withParts(settings, exportIfThere))) return
      sayOfDataDir(config, (folder) => `there is no archive in ${config.database.url ? 'that database' : folder}`)
      failIfStrict(options, 'nothing was exported')
    })
}

async function hasArchive(sql: Sql): Promise<boolean> {
  return (await sql`select where to_regclass('events') is not null`).length > 0
}

/** A filter as a person writes it, with keys, ids and times in any form, made into one that a relay would take. */
function inPlainForm(filter: object): object {
  const read = (key: string, value: unknown): unknown => {
    // A tag may hold any text, so there only what is plainly NIP-19 is decoded.
    const isTyped =
      typeof value === 'string' && (key[0] !== '#' || /^(?:nostr:)?n(?:pub|profile|ote|event)1/.test(value))
    const schema = isTyped && Object.hasOwn(TYPED_FIELDS, key) && TYPED_FIELDS[key]
    return schema ? parseOrRefuse(schema, value, `--filter: ${key}: `) : value
  }
  const entries = Object.entries(filter).map(([key, value]) => [
    key,
    Array.isArray(value) ? value.map((item) => read(key, item)) : read(key, value),
  ])
  return Object.fromEntries(entries)
}

function readFilter(text: string): EventFilter {
  let value: unknown
  try {
    value = JSON.parse(text)
  } catch {
    throw new Problem('invalid', `--filter is not JSON; write it in single quotes, such as ${EXAMPLE}`)
  }
  const filter = parseFilter(value?.constructor === Object ? inPlainForm(value) : value)
  if (typeof filter === 'string') throw new Problem('invalid', filter.replace(/^\w+/, '--filter'))
  return filter
}

async function exportEvents(sql: Sql, filter: EventFilter, isWhole: boolean, signal: AbortSignal): Promise<void> {
  const [{ archiveTotals }, { archivedEvents }] = await Promise.all([
    import('../store/archive/archive-stats.js'),
    import('../store/archive/event-queries.js'),
  ])
  const total = isWhole ? (await archiveTotals(sql)).events : undefined
  // On one terminal the bar and the events would overwrite each other.
  const progress = process.stdout.isTTY ? undefined : new ProgressBar()

  async function* pages(): AsyncGenerator<object[]> {
    let events = 0
    for await (const page of archivedEvents(sql, filter)) {
      yield page
      events += page.length
      progress?.update({ events, fraction: total && events / total })
    }
  }
  await printEvents(pages(), signal).finally(() => progress?.clear())
}
