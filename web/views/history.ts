import type { RelayReport } from '../../src/shapes/relay-state.js'
import { type Child, h } from '../dom.js'
import { moment, ms, percent, plural } from '../format.js'
import { plot } from '../plot.js'
import { empty, when } from '../widgets.js'

type Point = RelayReport['history'][number]

const MAX_BARS = 48

const checksIn = (points: Point[]): number => points.reduce((sum, { checks }) => sum + checks, 0)

function bar(points: Point[]): HTMLElement {
  const judged = points.filter(({ uptime }) => uptime !== null)
  const share = judged.reduce((sum, { uptime, checks }) => sum + (uptime ?? 0) * checks, 0) / checksIn(judged)
  const tone = judged.length === 0 ? 'idle' : share === 1 ? 'good' : share === 0 ? 'bad' : 'warn'
  const words = judged.length === 0 ? 'no verdict' : `${percent(share)} online`
  const title = `To ${moment(points.at(-1)?.checkedAt ?? 0)}: ${words}, ${plural(checksIn(points), 'check')}`
  return h('i', { class: tone, title })
}

function uptime(share: number | null, points: Point[]): Child {
  const [first, last] = [points[0], points.at(-1)]
  if (!first || !last) return empty('This bot made no check of it in this period.')
  const size = Math.ceil(points.length / MAX_BARS)
  const bars = Array.from({ length: Math.ceil(points.length / size) }, (_, n) =>
    bar(points.slice(n * size, (n + 1) * size)),
  )
  return [
    h(
      'p',
      { class: 'figure' },
      percent(share),
      ' ',
      h('small', {}, `of the time, by ${plural(checksIn(points), 'check')}`),
    ),
    h('div', { class: 'strip', role: 'img', 'aria-label': 'The checks, oldest first' }, bars),
    h(
      'div',
      { class: 'ticks' },
      h('span', {}, when(first.checkedAt)),
      h('span', {}, last !== first && when(last.checkedAt)),
    ),
  ]
}

/** Uptime and round trips, from our own checks. */
export function historyCards(report: RelayReport | null): Child {
  const points = report?.history ?? []
  const trips = plot({
    label: 'Round trips over time',
    points: points.map(({ checkedAt, rtt }) => ({ at: checkedAt, rtt })),
    series: (['open', 'read', 'write'] as const).map((name) => ({ name, value: ({ rtt }) => rtt[name] })),
    format: ms,
    whenEmpty: 'A round trip is measured each time that it opens.',
  })
  return [
    h('section', { class: 'card' }, h('h2', {}, 'Uptime'), uptime(report?.uptime ?? null, points)),
    h('section', { class: 'card' }, h('h2', {}, 'Round trips'), trips),
  ]
}
