import type { JobResult } from '../../../src/client/browser.js'
import { ADDRESSED_KINDS } from '../../../src/nostr/private-kinds.js'
import { arrivalLine, type HowTo, planLines, riskLines, withheldLines } from '../../../src/people/restore-wording.js'
import { askBot } from '../../ask.js'
import { type Child, h } from '../../dom.js'
import { count, relayName } from '../../format.js'
import { badge, button, empty, section } from '../../widgets.js'
import { followRestore, runningRestore } from './running-restore.js'
import { signerOf } from './signer.js'
import { actionForm, field, lines, taskRegion, type Work } from './task.js'
import { typedRelays } from './typed.js'

type Result = JobResult<'restore'>

const CHOICES = {
  doubtful: 'Notes that I may have deleted',
  wiped: 'A list that looks wiped',
  expiring: 'Events that expire',
  kinds: 'Only my messages',
}

type Choice = keyof typeof CHOICES

const howTo: HowTo = (option, value) =>
  `${value === 'skip' ? 'untick' : 'tick'} “${CHOICES[option === 'include' ? (value as Choice) : option]}”`

function leftOut({ withheld, leftOut = [], backup }: Result, targets: string[] = []): Child {
  const unread = (backup.unread ?? []).filter(({ url }) => !targets.includes(url))
  return lines([
    ...withheldLines(withheld, howTo).map((line) => `Not offered: ${line}`),
    ...leftOut.map(({ url, reason }) => `Left out: ${url} (${reason})`),
    ...unread.map(({ url, reason }) => `${relayName(url)} was not read, and may hold more: ${reason}`),
  ])
}

function report(result: Result): Child {
  const relays = result.relays.map((relay) => {
    const isWhole = relay.verified + relay.duplicate === relay.offered
    const reasons = Object.entries(relay.reasons).map(
      ([reason, events]) => `${count(events)} did not arrive: ${reason}`,
    )
    return [
      h('p', {}, badge(isWhole ? 'good' : 'warn', isWhole ? 'Done' : 'Not all'), ' ', h('bdi', {}, arrivalLine(relay))),
      lines(reasons),
    ]
  })
  return [relays, leftOut(result)]
}

export function restoreSection(pubkey: string): HTMLElement {
  const relays = field('Relays to restore to', 'Your write relays, or name others')
  const task = taskRegion('Not restored')
  const chosen = new Set<Choice>()
  const params = (): Record<string, string | string[] | number[] | undefined> => {
    const include = (['wiped', 'expiring'] as const).filter((cause) => chosen.has(cause))
    return {
      doubtful: chosen.has('doubtful') ? 'send' : 'skip',
      include: include.length > 0 ? include : undefined,
      kinds: chosen.has('kinds') ? ADDRESSED_KINDS : undefined,
    }
  }

  const choices = ({ withheld }: Result): Child => {
    const isOffered = (name: Choice): boolean => chosen.has(name) || (name === 'kinds' ? 'private' : name) in withheld
    return (Object.keys(CHOICES) as Choice[]).filter(isOffered).map((name) => {
      const box = h('input', { type: 'checkbox', checked: chosen.has(name) })
      box.addEventListener('change', () => {
        chosen[box.checked ? 'add' : 'delete'](name)
        void task.run(preview)
      })
      return h('label', {}, box, CHOICES[name])
    })
  }

  const preview: Work = async (progress, outdated) => {
    const inputs = typedRelays(relays.value)
    const signer = await signerOf(pubkey, progress, outdated)
    const onProgress = (words: string): void => progress(`Nothing is sent yet${words && `; ${words}`}…`)
    const { result } = await askBot('restore', { inputs, params: { ...params(), preview: true }, signer, onProgress })
    const { plan = { relays: [], doubtful: 0 } } = result
    const targets = plan.relays.map(({ url }) => url)
    const order = { inputs: targets, params: params() }
    const send = (): Promise<void> => task.run(async (...how) => report(await followRestore(pubkey, order, ...how)))
    const isAny = plan.relays.some(({ missing }) => missing > 0)
    return [
      isAny ? h('p', {}, 'Nothing has been sent yet. This would go:') : empty('There is nothing to send.'),
      lines([...planLines(plan), ...riskLines(plan, howTo)]),
      leftOut(result, targets),
      h('div', { class: 'actions' }, choices(result), isAny && button('Send them', send, { class: 'primary' })),
    ]
  }

  if (runningRestore(pubkey))
    queueMicrotask(() => task.run(async (...how) => report(await followRestore(pubkey, undefined, ...how))))
  return section(
    'Put them back',
    'Needs your signer',
    h(
      'p',
      {},
      'The bot offers your events to each relay that lacks them, at its pace. You see first what would go where.',
    ),
    actionForm(() => runningRestore(pubkey) || task.run(preview), relays, h('button', { class: 'primary' }, 'Restore')),
    task.root,
  )
}
