import type { Activity, BotStatus } from '../../src/shapes/bot-status.js'
import { type Child, h, refill } from '../dom.js'
import { count, ms } from '../format.js'
import { get, ownRelayUrl } from '../server.js'
import type { View } from '../view.js'
import { badge, copyable, empty, heading, section, type Tone, table, when } from '../widgets.js'

const STATES: Record<string, [Tone, string]> = {
  done: ['good', 'Answered'],
  failed: ['bad', 'Failed'],
  queued: ['warn', 'Working'],
  unpaid: ['warn', 'Unpaid'],
  cancelled: ['idle', 'Cancelled'],
}

export function howToAsk({ npub }: BotStatus): Child {
  if (!npub) return empty('The signer has not answered yet, so the public key is unknown.')
  return [
    h('p', { class: 'label' }, 'Its public key, for any NIP-90 client'),
    copyable(npub, 'the public key'),
    h('p', { class: 'label' }, 'From a terminal'),
    copyable(`relaysonde ask find-relays \\\n  --relay ${ownRelayUrl()} \\\n  --to ${npub}`, 'the command'),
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

function offers({ jobs }: BotStatus): HTMLElement {
  return table(
    'Jobs on offer',
    [
      { title: 'Job', cell: ({ name, kind }) => [h('code', {}, name), h('small', {}, `kind ${kind}`)] },
      { title: 'What it does', class: 'wide', cell: ({ about }) => about },
      {
        title: 'Price',
        class: 'number',
        cell: ({ millisats }) => (millisats > 0 ? `${count(millisats / 1000)} sats` : 'free'),
      },
    ],
    jobs,
  )
}

export function jobsView(): View {
  const [offer, recent] = [h('div', { class: 'sidebar' }), h('div')]
  const lead =
    'Publish a request of one of these kinds to a home relay, or to the relay at this address. The signed result has that kind plus 1000.'
  return {
    title: 'Jobs',
    root: h('div', { class: 'page' }, heading('Jobs', lead), offer, recent),
    async refresh(status) {
      refill(offer, section('On offer', null, offers(status)), section('Send it a job', null, howToAsk(status)))
      refill(recent, recentJobs((await get('status/activity', { days: '1' })).recentJobs))
    },
  }
}
