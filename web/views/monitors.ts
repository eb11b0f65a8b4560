import type { RelayDossier } from '../../src/shapes/bot-status.js'
import type { Analytics, Monitor, Standing } from '../../src/shapes/monitor-list.js'
import type { Opinion } from '../../src/shapes/relay-state.js'
import { type Child, h, refill } from '../dom.js'
import { count, ms, percent, relayName, span } from '../format.js'
import { get } from '../server.js'
import type { View, Visit } from '../view.js'
import {
  badge,
  type Column,
  empty,
  facts,
  heading,
  meter,
  monitorName,
  relayHref,
  section,
  type Tone,
  table,
  verdict,
  when,
} from '../widgets.js'

const STANDINGS: Record<Standing, [Tone, string]> = {
  established: ['good', 'Established'],
  newcomer: ['warn', 'Newcomer'],
  untrusted: ['idle', 'No vote'],
}

export const standingBadge = (standing: Standing): HTMLElement => badge(...STANDINGS[standing])

/** What a monitor last said of a relay. */
export function saying({ fresh, rtt }: Opinion): HTMLElement {
  return fresh ? verdict(rtt.open !== null, 'Open', 'Not open') : badge('idle', 'Lapsed')
}

function saysColumn({ url, opinions }: RelayDossier): Column<Monitor & Analytics> {
  const cell = ({ pubkey }: Monitor): Child => {
    const opinion = opinions.find((each) => each.pubkey === pubkey)
    if (!opinion) return h('span', { class: 'faint' }, 'Nothing')
    return [
      saying(opinion),
      h('small', {}, opinion.rtt.open !== null && `${ms(opinion.rtt.open)}, `, when(opinion.reportedAt)),
    ]
  }
  return { title: h('a', { href: relayHref(url), class: 'clipped narrow' }, `Of ${relayName(url)}`), cell }
}

function monitorTable(rows: (Monitor & Analytics)[], own: string | null, about?: RelayDossier): HTMLElement {
  const habits = ({ frequency, networks }: Monitor): string =>
    [frequency ? `every ${span(frequency).replace(/^1 /, '')}` : 'no declared frequency', ...networks].join(' · ')
  const name = (row: Monitor & Analytics): Child => [
    monitorName(row, own),
    h('small', {}, habits(row)),
    h(
      'small',
      { class: 'instead' },
      `${row.standing} · coverage ${percent(row.coverage)} · consistency ${percent(row.consistency)} · timeliness ${percent(row.timeliness)}`,
    ),
  ]
  return table(
    'Monitors',
    [
      { title: 'Monitor', class: 'wide', cell: name },
      ...(about ? [saysColumn(about)] : []),
      { title: 'Standing', class: 'extra', cell: ({ standing }) => standingBadge(standing) },
      { title: 'Relays', class: 'number extra', cell: ({ relayCount }) => count(relayCount) },
      { title: 'Coverage', class: 'extra', cell: ({ coverage }) => meter(coverage) },
      { title: 'Consistency', class: 'extra', cell: ({ consistency }) => meter(consistency) },
      { title: 'Timeliness', class: 'extra', cell: ({ timeliness }) => meter(timeliness) },
      {
        title: 'Reliability',
        class: about && 'extra',
        sorted: 'descending',
        cell: ({ reliability }) => meter(reliability),
      },
      { title: 'Heard', class: 'number extra', cell: ({ lastSeen }) => when(lastSeen) },
    ],
    rows,
  )
}

export function monitorsView({ query, update }: Visit): View {
  let relay = query.get('relay') ?? ''
  const list = h('div')
  const input = h('input', {
    value: relay,
    'aria-label': 'Relay',
    placeholder: 'relay.example.com',
    autocapitalize: 'off',
    spellcheck: 'false',
  })
  const form = h('form', {}, input, h('button', {}, 'What do they say?'))
  form.addEventListener('submit', (event) => {
    event.preventDefault()
    relay = input.value.trim()
    update(relay ? { relay } : {})
  })
  const legend = facts([
    ['Standing', 'Established monitors have a vote each. Newcomers share half of one, until they have a record.'],
    ['Coverage', 'The share of live relays that it reports on.'],
    ['Consistency', 'How well it agrees with the others, allowing for its distance.'],
    ['Timeliness', 'Whether it returns to each relay as often as it declared.'],
    ['Reliability', 'The three in one. It sets the weight of a vote, together with the age of the report.'],
  ])
  const lead = 'One monitor can be wrong, or lie. The bot reads them all, scores them, and counts itself as one voice.'
  return {
    title: 'Monitors',
    root: h(
      'div',
      { class: 'page' },
      heading('Monitors', lead),
      h('div', { class: 'check-box narrow-form' }, form),
      list,
      section('What the scores mean', 'A dash is too little to judge', legend),
    ),
    async refresh({ pubkey }) {
      const { monitors, analytics } = await get('monitors', { limit: '1000' })
      const rows = monitors.map((monitor, index) => ({ ...monitor, ...(analytics[index] as Analytics) }))
      rows.sort((a, b) => (b.reliability ?? -1) - (a.reliability ?? -1))
      const none =
        'No monitor has been heard yet. They are read from nostr.nip66_relays, and this bot joins them with its first check.'
      const about = relay ? await get('status/relay', { url: relay, days: '1' }) : undefined
      refill(list, rows.length > 0 ? monitorTable(rows, pubkey, about) : empty(none))
    },
  }
}
