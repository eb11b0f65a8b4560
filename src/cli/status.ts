import type { Command } from 'commander'
import type { BotStatus } from '../shapes/bot-status.js'
import { defineCommand, settingsOf } from './command.js'
import { fromLocalBot } from './local-bot.js'
import { isoTime, printJson, printTable } from './output.js'

const count = (value: number): string => value.toLocaleString('en')

function summary({ status, version, npub, startedAt, totals }: BotStatus, url: string): (string | null)[][] {
  const head = [
    ['status', status],
    ['npub', npub],
    ['address', url],
    ['version', version],
    ['started', isoTime(startedAt)],
  ]
  if (!totals) return head
  const { relays, monitors, archive, jobs, unsent } = totals
  return [
    ...head,
    ['relays', `${count(relays.known)} known, ${count(relays.online)} online, ${count(relays.offline)} offline`],
    ['monitors', count(monitors)],
    [
      'archive',
      `${count(archive.events)} events from ${count(archive.relays)} relay${archive.relays === 1 ? '' : 's'}, ${count(Math.round(archive.bytes / 1e6))} MB`,
    ],
    ['horizon', archive.horizon ? isoTime(archive.horizon) : 'none'],
    ['people', `${count(archive.people)} ranked`],
    ["people's horizon", archive.peopleHorizon ? isoTime(archive.peopleHorizon) : 'none'],
    [
      'jobs, last day',
      Object.entries(jobs)
        .map(([state, number]) => `${count(number)} ${state}`)
        .join(', ') || 'none',
    ],
    ['unsent', count(unsent)],
  ]
}

export function printComponents(components: BotStatus['components']): void {
  printTable(
    Object.entries(components).map(([name, { state, status, detail }]) => [name, status ?? state, detail ?? '']),
  )
}

export function statusCommand(): Command {
  return defineCommand('status', "print the running bot's state", ['', '--json'])
    .option('--json', 'print JSON, as GET /status gives')
    .action(async (options: { json?: boolean }, command: Command) => {
      const { url, body } = await fromLocalBot<BotStatus>(settingsOf(command).config, '/status')
      if (options.json) return printJson(body)
      printTable(summary(body, url))
      process.stdout.write('\n')
      printComponents(body.components)
    })
}
