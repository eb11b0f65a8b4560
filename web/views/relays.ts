import type { RelayList, RelayState } from '../../src/shapes/relay-state.js'
import { type Child, h, refill } from '../dom.js'
import { count, country, ms, softwareName } from '../format.js'
import { get } from '../server.js'
import type { View, Visit } from '../view.js'
import { button, type Column, chips, empty, heading, relayHref, relayLink, table, verdict, when } from '../widgets.js'
import { breakdowns } from './breakdowns.js'

const PAGE = 50
const TYPING_MS = 150

type Query = Record<string, string>

/** Each control is named for the parameter of `GET /relays` that it sets. */
function filterForm(query: Query): HTMLFormElement {
  const field = (label: string, control: HTMLElement, kind = ''): HTMLElement =>
    h('label', { class: kind }, h('span', { class: 'label' }, label), control)
  const text = (name: string, placeholder: string, pattern?: string): HTMLElement =>
    h('input', {
      type: 'search',
      name,
      placeholder,
      pattern,
      value: query[name],
      maxlength: 200,
      autocapitalize: 'off',
      spellcheck: 'false',
    })
  const choice = (name: string, options: Query): HTMLElement =>
    h(
      'select',
      { name },
      Object.entries(options).map(([value, words]) => h('option', { value, selected: query[name] === value }, words)),
    )
  return h(
    'form',
    { class: 'filters', role: 'search' },
    field('Search', text('search', 'Address or name'), 'wide'),
    field('Status', choice('online', { '': 'Any', true: 'Online', false: 'Offline' })),
    field('Network', choice('network', { '': 'Any', clearnet: 'Clearnet', tor: 'Tor', i2p: 'I2P', loki: 'Lokinet' })),
    field('Price', choice('free', { '': 'Any', true: 'Free', false: 'Paid' })),
    field('Writes', choice('writable', { '': 'Any', true: 'Open to all', false: 'Restricted' })),
    field('Reads', choice('readable', { '': 'Any', true: 'Open to all', false: 'Restricted' })),
    field('Uptime', choice('min_uptime', { '': 'Any', '0.9': '90% or more', '0.99': '99% or more' })),
    field('NIPs', text('nips', '42, 50', '\\s*(\\d{1,4}[,\\s]*)+')),
    field('Software', text('software', 'strfry')),
    field('Country', text('country', 'DE, NL', '\\s*[A-Za-z]{2}([,\\s]+[A-Za-z]{2})*[,\\s]*')),
  )
}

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
    { ...sortable('Status', 'support', 'descending'), cell: ({ online }) => verdict(online) },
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
  const form = filterForm(query)

  function change(fields: Query): void {
    query = Object.fromEntries(Object.entries({ ...query, ...fields }).filter(([, value]) => value.trim() !== ''))
    visit.update(query)
  }
  function choose(fields: Query): void {
    for (const [name, value] of Object.entries(fields))
      (form.elements.namedItem(name) as HTMLInputElement).value = value
    change({ ...fields, offset: '' })
  }
  let typing: ReturnType<typeof setTimeout> | undefined
  const filter = (): void => {
    // Half a country code is no mistake yet.
    if (form.isConnected && form.checkValidity())
      change({ ...(Object.fromEntries(new FormData(form)) as Query), offset: '' })
  }
  form.addEventListener('submit', (event) => event.preventDefault())
  form.addEventListener('input', () => {
    clearTimeout(typing)
    typing = setTimeout(filter, TYPING_MS)
  })

  return {
    title: 'Relays',
    root: h(
      'div',
      { class: 'page' },
      heading('Relays', 'What the monitors agree on, this bot among them.'),
      h('div', {}, form, results),
    ),
    async refresh() {
      const asked = query
      const [list, stats] = await Promise.all([
        get('relays', { ...asked, limit: String(PAGE) }),
        get('relays/stats', asked),
      ])
      if (asked !== query) return
      const content =
        list.relays.length === 0
          ? nothingFound(asked)
          : [
              breakdowns(stats, asked, choose),
              pager(list, Number(asked.offset ?? 0), change),
              table('Relays', columns(asked.sort, change), list.relays),
            ]
      refill(results, content)
    },
  }
}
