import type { RelayDossier } from '../../src/shapes/bot-status.js'
import { type Child, h, placed } from '../dom.js'
import { moment, now, plural } from '../format.js'
import { empty, section, table, when } from '../widgets.js'

type Coverage = NonNullable<RelayDossier['archive']>['filters'][number]
type Span = Coverage['covered'][number]

const MAX_GAPS_LISTED = 10
/** November 2020, when the first events were written. A range "from 0" drawn to scale would leave no room for the rest. */
const FIRST_EVENTS = 1_604_188_800

const edge = (at: number): string => (at === 0 ? 'the beginning' : moment(at))

function describe({ kinds, authors }: Coverage['filter']): string {
  const what = kinds ? `Kind ${kinds.slice(0, 12).join(', ')}${kinds.length > 12 ? ' and more' : ''}` : 'All events'
  return authors ? `${what} by ${plural(authors.length, 'author')}` : what
}

function timeline({ filter, covered, gaps }: Coverage): Child {
  const spans = [...covered, ...gaps]
  if (spans.length === 0) return null
  const earliest = Math.min(...spans.map(({ since }) => since))
  const from = Math.min(Math.max(earliest, FIRST_EVENTS), now() - 60)
  const share = (at: number): number => Math.min(Math.max((at - from) / (now() - from), 0), 1)
  const mark = (kind: string, { since, until }: Span): HTMLElement =>
    placed(h('i', { class: kind, title: `${edge(since)} to ${edge(until)}` }), {
      left: share(since),
      width: share(until) - share(since),
    })
  const summary = `${plural(covered.length, 'range')} read in full, ${gaps.length === 0 ? 'no gaps' : plural(gaps.length, 'gap')}`
  const gapList = table(
    'Gaps',
    [
      { title: 'Gap', cell: ({ since, until }) => [edge(since), h('small', {}, `to ${edge(until)}`)] },
      { title: 'Reason', class: 'wide', cell: ({ reason }) => h('bdi', {}, reason) },
    ],
    gaps.slice(-MAX_GAPS_LISTED),
  )
  return h(
    'div',
    { class: 'coverage' },
    h('p', {}, h('b', {}, describe(filter)), ' ', h('span', { class: 'faint' }, summary)),
    h(
      'div',
      { class: 'timeline', role: 'img', 'aria-label': summary },
      covered.map((span) => mark('covered', span)),
      gaps.map((span) => mark('gap', span)),
    ),
    h('div', { class: 'ticks' }, h('span', {}, edge(earliest)), h('span', {}, 'now')),
    gaps.length > 0 && gapList,
  )
}

export function coverageSection({ url, archive }: RelayDossier): HTMLElement {
  if (!archive) {
    return section(
      'Archive coverage',
      null,
      empty('Nothing is archived from it. The operator can run ', h('code', {}, `relaysonde sync ${url}`)),
    )
  }
  const note = [plural(archive.events, 'event'), archive.syncedAt !== null && [', synced ', when(archive.syncedAt)]]
  return section(
    'Archive coverage',
    note,
    archive.filters.length > 0 ? archive.filters.map(timeline) : empty('No range has been read in full yet.'),
  )
}
