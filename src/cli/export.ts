import type { Command } from 'commander'
import { type EventFilter, parseFilter } from '../nostr/filter.js'
import { Problem } from '../runtime/problem.js'
import type { Sql } from '../store/database.js'
import { defineCommand, settingsOf, withApp } from './command.js'
import { printEvents } from './output.js'
import { ProgressBar } from './progress.js'

const EXAMPLE = `'{"kinds":[0,3],"since":1735689600}'`

export function exportCommand(): Command {
  const examples = ['> events.jsonl', `--filter ${EXAMPLE} | gzip > profiles.jsonl.gz`]
  return defineCommand('export', 'print archived events, one JSON object a line, oldest first', examples)
    .option('--filter <json>', 'a NIP-01 filter; by default every event, private and replaced ones too')
    .option('--json', 'changes nothing: the output is always JSON')
    .action(async (options: { filter?: string }, command: Command) => {
      const filter = readFilter(options.filter ?? '{}')
      await withApp(settingsOf(command), async (app, signal) => {
        await app.borrow()
        await exportEvents(app.context.db.sql, filter, options.filter === undefined, signal)
      })
    })
}

function readFilter(text: string): EventFilter {
  let value: unknown
  try {
    value = JSON.parse(text)
  } catch {
    throw new Problem('invalid', `--filter is not JSON; write it in single quotes, such as ${EXAMPLE}`)
  }
  const filter = parseFilter(value)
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
