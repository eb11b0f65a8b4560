import { once } from 'node:events'
import { openSync } from 'node:fs'
import { resolve } from 'node:path'
import type { Command } from 'commander'
import { npubEncode } from 'nostr-tools/nip19'
import { slowVerifierNotice } from '../nostr/verify.js'
import { backoff, pause } from '../runtime/clock.js'
import type { Logger } from '../runtime/log.js'
import type { Presence } from '../runtime/presence.js'
import { Problem } from '../runtime/problem.js'
import { suggest } from '../runtime/suggest.js'
import { defineCommand, settingsOf, withParts } from './command.js'
import { makeDataDir } from './data-dir.js'
import { botPresence, presenceFolder } from './local-bot.js'

const SERVICES = [
  'initializer',
  'finder',
  'monitor',
  'synchronizer',
  'consensus',
  'rank',
  'dvm',
  'publisher',
  'relay',
  'api',
]

function parseServices(text: string, earlier: string[] = []): string[] {
  const names = text.split(/[\s,]+/).filter(Boolean)
  const unknown = names.find((name) => !SERVICES.includes(name))
  if (unknown) throw new Problem('invalid', `--only: no service is called ${unknown}; ${suggest(unknown, SERVICES)}`)
  return [...earlier, ...names]
}

function welcome(log: Logger, pubkey: string, url: string | undefined): void {
  const npub = npubEncode(pubkey)
  const relay = url?.replace(/^http/, 'ws')
  const command = `${process.env.npm_lifecycle_event === 'start' ? 'npm run -s cli --' : 'relaysonde'} ask check-relay nos.lol`
  const lines = [`npub    ${npub}`, ...(url ? [`status  ${url}`, `relay   ${relay}`, `try     ${command}`] : [])]
  if (process.stdout.isTTY)
    process.stdout.write(`\nRelaysonde is running. Ctrl-C stops it.\n  ${lines.join('\n  ')}\n\n`)
  else log.info({ npub, pubkey, url, relay, try: command }, 'Relaysonde is running')
}

/** Two bots that start at the same instant both step back, so it takes a few tries for one of them to stay. */
async function claim(presence: Presence, dataDir: string): Promise<void> {
  for (let attempt = 0; !presence.joinAlone(); attempt++) {
    const [other] = presence.others()
    if (other && attempt >= 3) {
      const cause = `another Relaysonde (process ${other.pid}) runs on ${resolve(dataDir)}`
      throw new Problem('unavailable', `${cause}; stop it, or give this one its own data_dir`)
    }
    await pause(backoff(attempt, 20, 100))
  }
}

export function startCommand(): Command {
  return defineCommand('start', 'run the bot until SIGINT or SIGTERM', [
    '',
    '--config sonde.yaml --only monitor,finder',
  ])
    .option(
      '--only <services>',
      'run just these of finder, monitor, synchronizer, consensus, rank and dvm',
      parseServices,
    )
    .action(async ({ only }: { only?: string[] }, command: Command) => {
      const settings = settingsOf(command, 'info', process.stdout)
      const { config, log } = settings
      // One relay's or library's slip must not end a bot that is left alone for months.
      process.on('unhandledRejection', (err) => log.error({ err }, 'an error went unhandled; please report it'))
      // Node would print the error with all its fields, and a driver's may hold a password or a customer's input.
      process.on('uncaughtException', (err) => {
        log.fatal({ err }, 'an error ended the bot; please report it')
        process.exit(1)
      })
      // graphile-worker reports this way, past the log, a worker that met an outage while it was stopping.
      console.trace = (err: unknown) => log.debug({ err }, 'a worker ended with an error')
      const presence = botPresence(config)
      makeDataDir(config)
      await withParts(settings, async (app, signal) => {
        await claim(presence, config.data_dir)
        // Left open: by this, a command that is run in another folder finds the bot's.
        openSync(presenceFolder(config), 'r')
        try {
          const url = await app.start(only, signal)
          presence.join(url)
          const notice = slowVerifierNotice()
          if (notice) log.warn(notice)
          welcome(log, app.context.signer.pubkey, url)
          if (!signal.aborted) await once(signal, 'abort')
        } catch (error) {
          if (!signal.aborted) throw error
        }
        log.info('stopping')
      }).finally(() => presence.leave())
    })
}
