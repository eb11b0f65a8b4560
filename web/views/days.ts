import { utcDay } from '../../src/runtime/wording.js'
import type { ArchiveDay, ArchiveDays } from '../../src/shapes/archive-days.js'
import { type Child, h } from '../dom.js'
import { count, short } from '../format.js'
import { plot } from '../plot.js'

const DAY = 86_400
const MOST_DAYS = 90
const KINDS_SHOWN = 3
const KIND_NAMES: Record<number, string> = {
  0: 'Profiles',
  1: 'Notes',
  3: 'Follow lists',
  5: 'Deletions',
  6: 'Reposts',
  7: 'Reactions',
  9735: 'Zaps',
}

type Point = ArchiveDay & { at: number }

/** The latest days in a row, with those on which nothing was dated. */
function pointsOf(days: ArchiveDay[]): Point[] {
  const last = days.at(-1)?.day ?? 0
  const first = days.find(({ day }) => day > last - MOST_DAYS * DAY)?.day ?? last + DAY
  return Array.from({ length: (last - first) / DAY + 1 }, (_, index) => {
    const at = first + index * DAY
    return { ...(days.find(({ day }) => day === at) ?? { day: at, events: 0, authors: 0, kinds: [] }), at }
  })
}

function commonestKinds(points: Point[]): number[] {
  const totals = new Map<number, number>()
  for (const { kind, events } of points.flatMap(({ kinds }) => kinds)) {
    if (kind !== null) totals.set(kind, (totals.get(kind) ?? 0) + events)
  }
  return [...totals]
    .sort((a, b) => b[1] - a[1])
    .slice(0, KINDS_SHOWN)
    .map(([kind]) => kind)
}

/** Nothing until an event has been counted. */
export function dayCharts({ days, uncounted }: ArchiveDays): Child {
  const points = pointsOf(days)
  if (points.length === 0) return null
  const card = (title: string, note: string, series: Parameters<typeof plot<Point>>[0]['series']): HTMLElement =>
    h(
      'section',
      { class: 'card' },
      h('h2', {}, title),
      h('p', { class: 'faint' }, note),
      plot({ label: title, points, series, format: short, date: utcDay, whenEmpty: 'No event yet.' }),
    )
  const behind = uncounted > 0 ? ` Up to ${count(uncounted)} have yet to be counted.` : ''
  return [
    card('Events a day', `Public events by their date, also those that have rolled away.${behind}`, [
      { name: 'Events', value: ({ events }) => events },
      { name: 'Authors', value: ({ authors }) => authors },
    ]),
    card(
      'Commonest kinds',
      'The same events, by kind.',
      commonestKinds(points).map((wanted) => ({
        name: KIND_NAMES[wanted] ?? `Kind ${wanted}`,
        value: ({ kinds }) => kinds.find(({ kind }) => kind === wanted)?.events ?? 0,
      })),
    ),
  ]
}
