import type { Command } from 'commander'
import { npubEncode } from 'nostr-tools/nip19'
import type { HealthReport } from '../nostr/bot-status.js'
import { defineCommand, settingsOf } from './command.js'
import { fromLocalBot } from './local-bot.js'
import { printJson, printTable } from './output.js'

export function statusCommand(): Command {
  return defineCommand('status', "print the running bot's state", ['', '--json'])
    .option('--json', 'print JSON')
    .action(async (options: { json?: boolean }, command: Command) => {
      const { url, body } = await fromLocalBot<HealthReport>(settingsOf(command).config, '/health')
      if (options.json) return printJson(body)
      printTable([
        ['status', body.status],
        ['npub', body.pubkey && npubEncode(body.pubkey)],
        ['address', url],
      ])
    })
}
