import type { RelayStats } from '../../src/shapes/relay-state.js'
import { h, placed } from '../dom.js'
import { count, country, nipName } from '../format.js'
import { button, empty, section } from '../widgets.js'
import type { Query } from './relay-filters.js'

/** Each is named for its counts in `GET /relays/stats`. `filter` is the parameter that gets exactly one bar's relays. */
const BREAKDOWNS = {
  software: { title: 'Software', filter: 'software_is', nameOf: (value: string): string => value },
  country: { title: 'Country', filter: 'country', nameOf: country },
  nips: { title: 'NIPs', filter: 'nips', nameOf: nipName },
}

function chart(
  name: keyof typeof BREAKDOWNS,
  stats: RelayStats,
  query: Query,
  filter: (query: Query) => void,
): HTMLElement {
  const { title, filter: parameter, nameOf } = BREAKDOWNS[name]
  const given = query[parameter]
  const chosen = given === undefined ? [] : name === 'software' ? [given] : given.split(',')
  const isChosen = (value: string): boolean => chosen.includes(value)
  // What is chosen stays in sight, so that it can be let go again.
  const ranked = Object.entries(stats[name]).sort(([a, m], [b, n]) => +isChosen(b) - +isChosen(a) || n - m)
  const most = Math.max(...Object.values(stats[name]))
  const bars = ranked.map(([value, relays]) => {
    // A relay has many NIPs, so those add up; it has only one of the others.
    const kept = name === 'nips' ? chosen.filter((other) => other !== value) : []
    // Of several countries that were typed, a click picks one.
    const isLetGo = isChosen(value) && (name === 'nips' || chosen.length === 1)
    const toggle = (): void => filter({ [parameter]: (isLetGo ? kept : [...kept, value]).join(', ') })
    const parts = [
      h('bdi', { class: 'clipped' }, nameOf(value)),
      h('span', {}, placed(h('i'), { width: relays / most })),
      h('b', {}, count(relays)),
    ]
    return button(parts, toggle, { id: `${name}-${value}`, 'aria-pressed': String(isChosen(value)) })
  })
  return section(
    title,
    ranked.length > 1 && `${count(ranked.length)} in all`,
    bars.length > 0
      ? h('div', { class: 'bars', role: 'group', 'aria-label': `Filter by ${title}` }, bars)
      : empty('None is known.'),
  )
}

/** The relays that match, counted. A bar narrows the table to its relays, or widens it again. */
export function breakdowns(stats: RelayStats, query: Query, filter: (query: Query) => void): HTMLElement {
  const names = Object.keys(BREAKDOWNS) as (keyof typeof BREAKDOWNS)[]
  return h(
    'div',
    { class: 'breakdowns' },
    names.map((name) => chart(name, stats, query, filter)),
  )
}
