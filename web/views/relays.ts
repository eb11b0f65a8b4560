import type { RelayList, RelayState } from '../../src/shapes/relay-state.js'
import { type Child, h, refill } from '../dom.js'
import { count, country, ms, softwareName } from '../format.js'
import { relayVerdict } from '../relay-verdict.js'
import { get } from '../server.js'
import type { View, Visit } from '../view.js'
import { button, type Column, chips, empty, heading, relayHref, relayLink, table, when } from '../widgets.js'
import { breakdowns } from './breakdowns.js'
import { filterForm, type Query, understood } from './relay-filters.js'

const PAGE = 50
const TYPING_MS = 150

function columns(sort: string | undefined, change: (query: Query) => void): Column<RelayState>[] {
  const sortable = (
    title: string,
    key: string,
    direction: 'ascending' | 'descending',
  ): Pick<Column<RelayState>, 'title' | 'sorted'> => ({
    title: button(title, () => change({ sort: key, offset: '' }), { id: `sort-${key}` }),
    sorted: (sort ?? 'support') === key ? direction : undefined,
  })
  const wants = ({ requirements }: RelayState): Child =>
    chips(Object.entries(requirements).flatMap(([name, is]) => (is ? name.replace('writes', 'restricted') : [])))
  return [
    {
      ...sortable('Relay', 'url', 'ascending'),
      class: 'wide',
      cell({ url, name, cause }) {
        const note = [name, cause].filter(Boolean).join(' · ')
        return [relayLink(url), note && h('small', { class: 'clipped', title: note }, h('bdi', {}, note))]
      },
    },
    { ...sortable('Status', 'support', 'descending'), cell: relayVerdict },
    { ...sortable('Opens in', 'rtt', 'ascending'), class: 'number', cell: ({ rtt }) => ms(rtt.open) },
    {
      title: 'Software',
      class: 'extra',
      cell: ({ software }) => h('bdi', { class: 'clipped narrow' }, softwareName(software)),
    },
    { title: 'Country', class: 'extra', cell: (relay) => country(relay.country) },
    { title: 'Requires', class: 'extra', cell: wants },
    { ...sortable('Monitors', 'monitors', 'descending'), class: 'number extra', cell: ({ monitors }) => monitors },
    {
      ...sortable('Last open', 'last_seen', 'descending'),
      class: 'number extra',
      cell: ({ lastSeen }) => when(lastSeen),
    },
  ]
}

function pager({ relays, total }: RelayList, offset: number, change: (query: Query) => void): HTMLElement {
  const turn = (id: string, words: string, to: number, isPossible: boolean): HTMLElement =>
    button(words, () => isPossible && change({ offset: to > 0 ? String(to) : '' }), {
      id,
      'aria-disabled': !isPossible && 'true',
    })
  return h(
    'div',
    { class: 'pager' },
    h('span', { role: 'status' }, `${count(offset + 1)}–${count(offset + relays.length)} of ${count(total)}`),
    turn('previous', 'Previous', offset - PAGE, offset > 0),
    turn('next', 'Next', offset + PAGE, offset + PAGE < total),
  )
}

function nothingFound({ sort: _, ...filters }: Query): HTMLElement {
  if (Object.keys(filters).length === 0) {
    return empty('A relay is listed once a monitor has checked it. ', h('a', { href: '#/' }, 'Check one now'), '.')
  }
  const { search = '' } = filters
  const lookUp = /\w[.:]\w/.test(search) && [', or ', h('a', { href: relayHref(search) }, `look up ${search}`)]
  return empty('No relay matches. ', h('a', { href: '#/relays' }, 'Clear the filters'), lookUp, '.')
}

export function relaysView(visit: Visit): View {
  let query: Query = Object.fromEntries(visit.query)
  const results = h('div')
  let typing: ReturnType<typeof setTimeout> | undefined

  function change(fields: Query): void {
    query = Object.fromEntries(Object.entries({ ...query, ...fields }).filter(([, value]) => value.trim() !== ''))
    form.show(query)
    visit.update(query)
  }
  const choose = (fields: Query): void => change({ ...fields, offset: '' })
  const form = filterForm((fields) => {
    clearTimeout(typing)
    // What is typed for the software takes the place of its bar.
    const unchosen: Query = fields.software === (query.software ?? '') ? {} : { software_is: '' }
    typing = setTimeout(() => form.root.isConnected && choose({ ...fields, ...unchosen }), TYPING_MS)
  })
  form.show(query)

  return {
    title: 'Relays',
    root: h(
      'div',
      { class: 'page' },
      heading('Relays', 'What the monitors agree on, this bot among them.'),
      h('div', {}, form.root, results),
    ),
    async refresh() {
      const asked = query
      const filters = understood(asked)
      const [list, stats] = await Promise.all([
        get('relays', { ...filters, limit: String(PAGE) }),
        get('relays/stats', filters),
      ])
      if (asked !== query) return
      const content =
        list.relays.length === 0
          ? nothingFound(asked)
          : [
              breakdowns(stats, filters, choose),
              pager(list, Number(asked.offset ?? 0), change),
              table('Relays', columns(asked.sort, change), list.relays),
            ]
      refill(results, content)
    },
  }
}
