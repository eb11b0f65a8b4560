import type { Command } from 'commander'
import { z } from 'zod'
import { Problem } from '../runtime/problem.js'
import type { Sync } from '../shapes/sync-report.js'
import {
  describeIssues,
  typedInteger,
  typedList,
  typedPubkey,
  typedRelayUrl,
  typedTime,
} from '../shapes/typed-input.js'
import { defineCommand, settingsOf, withApp } from './command.js'
import { isoTime, printJson, printTable, say } from './output.js'
import { ProgressBar } from './progress.js'
import { gapsIn } from './verdict.js'

const MAX_LISTED = 1000

const argumentsSchema = z.object({
  url: typedRelayUrl,
  since: typedTime.optional(),
  until: typedTime.optional(),
  kinds: typedList(typedInteger(0, 65_535), MAX_LISTED).optional(),
  authors: typedList(typedPubkey, MAX_LISTED).optional(),
})

function describe(report: Sync): string[][] {
  const { url, since, until, found, stored, excluded, rejected, complete, gaps, method, digest } = report
  const count = (value: number): string => value.toLocaleString('en')
  return [
    ['relay', url],
    ['range', `${isoTime(since)} to ${isoTime(until)}`],
    ['method', method],
    ['found', count(found)],
    ['new', count(stored)],
    ...(excluded ? [['kept out', count(excluded)]] : []),
    ['rejected', count(rejected)],
    ['digest', digest],
    ['complete', complete ? 'yes' : 'no'],
    ...gaps.map((gap) => ['gap', `${isoTime(gap.since)} to ${isoTime(gap.until)}: ${gap.reason}`]),
  ]
}

export function syncCommand(): Command {
  return defineCommand('sync', 'archive a range of one relay now; exits with 1 if it has gaps', [
    'relay.example.com',
    'relay.example.com --since 7d --kinds 1,30023',
    'ws://localhost:7777 --since 0 --json',
  ])
    .argument('<url>', 'a relay URL or host name')
    .option('--since <time>', 'Unix seconds, an ISO date, or a span such as 7d (default: 24 hours before --until)')
    .option('--until <time>', 'likewise, and inclusive too (default: now)')
    .option('--kinds <kind...>', 'only these kinds; put the URL first')
    .option('--authors <key...>', 'only these authors, as npub or hex; put the URL first')
    .option('--json', 'print the report as the sync-range job gives it')
    .action(async (url: string, options: { json?: boolean }, command: Command) => {
      const { data: range, error } = argumentsSchema.safeParse({ ...options, url })
      if (error) throw new Problem('invalid', describeIssues(error))
      const bar = new ProgressBar()
      const report = await withApp(settingsOf(command), async (app, signal) => {
        await app.borrow('synchronizer')
        const { report } = await app.synchronizer.syncRange({
          ...range,
          // Whoever types the command is the operator.
          trust: true,
          signal,
          onProgress: ({ found, stored, fraction }) =>
            bar.update({ events: found, fraction, note: `${stored.toLocaleString('en')} new` }),
        })
        return report
      }).finally(() => bar.clear())
      if (options.json) printJson(report)
      else printTable(describe(report))
      for (const gap of gapsIn(report)) say(gap)
      if (!report.complete) process.exitCode = 1
    })
}
