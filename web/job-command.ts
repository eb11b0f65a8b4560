import type { BotStatus } from '../src/shapes/bot-status.js'
import { type Child, h } from './dom.js'
import { ownRelayUrl, takesJobs } from './server.js'
import { copyable } from './widgets.js'

type Offer = BotStatus['jobs'][number]

/** A relay's address is a stranger's text, and may hold anything that a shell would act on. */
const quoted = (word: string): string => (/^[\w@%+=:,./-]+$/.test(word) ? word : `'${word.replaceAll("'", `'\\''`)}'`)

/** `npm run` works in a checkout whether or not the command has been installed. */
export function jobCommand(status: BotStatus, name: string, { inputs, params }: Offer['example']): Child {
  const relay = takesJobs(status) ? ownRelayUrl() : status.homeRelays[0]
  if (!relay || !status.npub) return null
  const given = Object.entries(params).flatMap(([key, value]) => ['--param', `${key}=${value}`])
  const words = [name, ...inputs, ...given, '--relay', relay, '--to', status.npub]
  return copyable(`npm run -s cli -- ask ${words.map(quoted).join(' ')}`, `the command for ${name}`)
}

export const whereToRun = (): HTMLElement =>
  h(
    'p',
    { class: 'faint' },
    'Run a command in a checkout of Relaysonde, after ',
    h('code', {}, 'npm install'),
    '. Where the command is installed, ',
    h('code', {}, 'relaysonde ask'),
    ' does the same.',
  )
