import type { Activity, BotStatus } from '../../src/shapes/bot-status.js'
import { type Child, h, refill } from '../dom.js'
import { count, ms } from '../format.js'
import { jobCommand, whereToRun } from '../job-command.js'
import { get } from '../server.js'
import type { View } from '../view.js'
import { badge, copyable, empty, heading, section, type Tone, table, when } from '../widgets.js'

const STATES: Record<string, [Tone, string]> = {
  done: ['good', 'Answered'],
  failed: ['bad', 'Failed'],
  queued: ['warn', 'Working'],
  unpaid: ['warn', 'Unpaid'],
  cancelled: ['idle', 'Cancelled'],
}

export function howToAsk(status: BotStatus): Child {
  const { npub, jobs } = status
  if (!npub) return empty('The signer has not answered yet, so the public key is unknown.')
  const first = jobs.find(({ name }) => name === 'find-relays')
  return [
    h(
      'p',
      { class: 'label' },
      jobs.length > 0 ? 'Its public key, for any NIP-90 client' : 'It takes no jobs. This key signs its reports',
    ),
    copyable(npub, 'the public key'),
    first && [
      h('p', { class: 'label' }, 'From a checkout of Relaysonde'),
      jobCommand(status, first.name, first.example),
    ],
  ]
}

export function recentJobs(jobs: Activity['recentJobs']): HTMLElement {
  const list = table(
    'Recent jobs',
    [
      { title: 'Job', cell: ({ name }) => h('code', {}, name) },
      { title: 'Input', class: 'wide extra', cell: ({ inputs }) => h('bdi', { class: 'clipped' }, inputs.join(', ')) },
      { title: 'Outcome', cell: ({ state }) => badge(...(STATES[state] ?? ['idle', state])) },
      { title: 'Took', class: 'number extra', cell: ({ durationMs }) => ms(durationMs) },
      { title: 'Asked', class: 'number', cell: ({ receivedAt }) => when(receivedAt) },
    ],
    jobs,
  )
  return section(
    'Recent jobs',
    'Encrypted jobs are never shown',
    jobs.length > 0 ? list : empty('Nobody has sent a public job yet.'),
  )
}

function offers(status: BotStatus): HTMLElement {
  const offer = ({ name, kind, about, millisats, example }: BotStatus['jobs'][number]): HTMLElement =>
    h(
      'li',
      {},
      h(
        'div',
        {},
        h('h3', {}, name),
        h('small', {}, `kind ${kind} · ${millisats > 0 ? `${count(millisats / 1000)} sats` : 'free'}`),
        h('p', {}, about),
      ),
      jobCommand(status, name, example),
    )
  return h('ul', { class: 'offers', 'aria-label': 'Jobs on offer' }, status.jobs.map(offer))
}

export function jobsView(): View {
  const [offer, recent] = [h('div'), h('div')]
  const lead =
    'Publish a request of one of these kinds to a home relay, or to the relay at this address. The signed result has that kind plus 1000.'
  const asYourself = h(
    'p',
    { class: 'faint' },
    'Each command signs with a new key. For a job about your own events, or for an admin, add ',
    h('code', {}, '--key FILE'),
    ' with your nsec in that file.',
  )
  return {
    title: 'Jobs',
    root: h(
      'div',
      { class: 'page' },
      h('div', { class: 'stack' }, heading('Jobs', lead), whereToRun(), asYourself),
      offer,
      recent,
    ),
    async refresh(status) {
      refill(offer, section('On offer', 'Each with an example', offers(status)))
      refill(recent, recentJobs((await get('status/activity', { days: '1' })).recentJobs))
    },
  }
}
