import { once } from 'node:events'
import { resolve } from 'node:path'
import type { Command } from 'commander'
import { npubEncode } from 'nostr-tools/nip19'
import type { Logger } from '../runtime/log.js'
import { Problem } from '../runtime/problem.js'
import { suggest } from '../runtime/suggest.js'
import { defineCommand, settingsOf, withApp } from './command.js'
import { botPresence } from './local-bot.js'

const SERVICES = ['initializer', 'finder', 'monitor', 'synchronizer', 'consensus', 'dvm', 'publisher', 'relay', 'api']

function parseServices(text: string, earlier: string[] = []): string[] {
  const names = text.split(/[\s,]+/).filter(Boolean)
  const unknown = names.find((name) => !SERVICES.includes(name))
  if (unknown) throw new Problem('invalid', `--only: no service is called ${unknown}; ${suggest(unknown, SERVICES)}`)
  return [...earlier, ...names]
}

function welcome(log: Logger, pubkey: string, url: string | undefined): void {
  const npub = npubEncode(pubkey)
  const relay = url?.replace(/^http/, 'ws')
  const command = `${process.env.npm_lifecycle_event === 'start' ? 'npm run -s cli --' : 'relaysonde'} ask check-relay relay.damus.io`
  const lines = [`npub    ${npub}`, ...(url ? [`status  ${url}`, `relay   ${relay}`, `try     ${command}`] : [])]
  if (process.stdout.isTTY)
    process.stdout.write(`\nRelaysonde is running. Ctrl-C stops it.\n  ${lines.join('\n  ')}\n\n`)
  else log.info({ npub, pubkey, url, relay, try: command }, 'Relaysonde is running')
}

export function startCommand(): Command {
  return defineCommand('start', 'run the bot until SIGINT or SIGTERM', [
    '',
    '--config sonde.yaml --only monitor,finder',
  ])
    .option('--only <services>', 'run just these of finder, monitor, synchronizer, consensus and dvm', parseServices)
    .action(async ({ only }: { only?: string[] }, command: Command) => {
      const settings = settingsOf(command, 'info', process.stdout)
      const { config, log } = settings
      // One relay's or library's slip must not end a bot that is left alone for months.
      process.on('unhandledRejection', (err) => log.error({ err }, 'an error went unhandled; please report it'))
      const presence = botPresence(config)
      await withApp(settings, async (app, signal) => {
        if (!presence.joinAlone()) {
          const other = `another Relaysonde (process ${presence.others()[0]?.pid}) runs on ${resolve(config.data_dir)}`
          throw new Problem('unavailable', `${other}; stop it, or give this one its own data_dir`)
        }
        try {
          const url = await app.start(only, signal)
          presence.join(url)
          welcome(log, app.context.signer.pubkey, url)
          if (!signal.aborted) await once(signal, 'abort')
        } catch (error) {
          if (!signal.aborted) throw error
        }
        log.info('stopping')
      }).finally(() => presence.leave())
    })
}
