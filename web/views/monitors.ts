import type { Analytics, Monitor, Standing } from '../../src/shapes/monitor-list.js'
import { type Child, h, refill } from '../dom.js'
import { count, percent, span } from '../format.js'
import { get } from '../server.js'
import type { View } from '../view.js'
import { badge, empty, facts, heading, meter, monitorName, section, type Tone, table, when } from '../widgets.js'

const STANDINGS: Record<Standing, [Tone, string]> = {
  established: ['good', 'Established'],
  newcomer: ['warn', 'Newcomer'],
  untrusted: ['idle', 'No vote'],
}

export const standingBadge = (standing: Standing): HTMLElement => badge(...STANDINGS[standing])

function monitorTable(rows: (Monitor & Analytics)[], own: string | null): HTMLElement {
  const habits = ({ frequency, networks }: Monitor): string =>
    [frequency ? `every ${span(frequency).replace(/^1 /, '')}` : 'no declared frequency', ...networks].join(' · ')
  const name = (row: Monitor & Analytics): Child => [
    monitorName(row.pubkey, own),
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
      { title: 'Standing', class: 'extra', cell: ({ standing }) => standingBadge(standing) },
      { title: 'Relays', class: 'number extra', cell: ({ relayCount }) => count(relayCount) },
      { title: 'Coverage', class: 'extra', cell: ({ coverage }) => meter(coverage) },
      { title: 'Consistency', class: 'extra', cell: ({ consistency }) => meter(consistency) },
      { title: 'Timeliness', class: 'extra', cell: ({ timeliness }) => meter(timeliness) },
      { title: 'Reliability', sorted: 'descending', cell: ({ reliability }) => meter(reliability) },
      { title: 'Heard', class: 'number extra', cell: ({ lastSeen }) => when(lastSeen) },
    ],
    rows,
  )
}

export function monitorsView(): View {
  const list = h('div')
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
      list,
      section('What the scores mean', 'A dash is too little to judge', legend),
    ),
    async refresh({ pubkey }) {
      const { monitors, analytics } = await get('monitors', { limit: '1000' })
      const rows = monitors.map((monitor, index) => ({ ...monitor, ...(analytics[index] as Analytics) }))
      rows.sort((a, b) => (b.reliability ?? -1) - (a.reliability ?? -1))
      const none =
        'No monitor has been heard yet. They are read from nostr.nip66_relays, and this bot joins them with its first check.'
      refill(list, rows.length > 0 ? monitorTable(rows, pubkey) : empty(none))
    },
  }
}
