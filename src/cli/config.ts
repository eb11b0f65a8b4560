import type { Command } from 'commander'
import { stringify } from 'yaml'
import { defineCommand, settingsOf } from './command.js'
import { printJson } from './output.js'

/** A login or a query in a URL may be a password or a token. */
function withoutSecrets(_key: string, value: unknown): unknown {
  if (typeof value !== 'string' || !/^\w+:\/\//.test(value)) return value
  return value.replace(/^(\w+:\/\/[^:/@]*:)[^/]*@/, '$1hidden@').replace(/\?.*/, '?hidden')
}

export function configCommand(): Command {
  return defineCommand('config', 'print the settings in force, with secrets hidden', ['', '--config sonde.yaml --json'])
    .option('--json', 'print JSON, not YAML')
    .action((options: { json?: boolean }, command: Command) => {
      const { config, environment } = settingsOf(command)
      const shown = JSON.parse(JSON.stringify(config, withoutSecrets))
      if (options.json) return printJson(shown)
      const variables = {
        NOSTR_PRIVATE_KEY: environment.privateKey,
        NOSTR_BUNKER_URL: environment.bunkerUrl,
        NWC_URL: environment.walletUrl,
      }
      const notes = Object.entries(variables).map(([name, value]) => `# ${name} is ${value ? 'set' : 'not set'}\n`)
      process.stdout.write(notes.join('') + stringify(shown))
    })
}
