import { fill, h, placed, svg } from './dom.js'
import { clock, day, moment } from './format.js'
import { empty } from './widgets.js'

interface Plot<Point> {
  label: string
  /** Oldest first. */
  points: Point[]
  /** The first is the one that matters, and is drawn strongest. A null leaves a break in the line. */
  series: { name: string; value(point: Point): number | null }[]
  format(value: number): string
  /** In place of the reader's own date and time, as for days in UTC. */
  date?(at: number): string
  whenEmpty: string
}

const SIZE = 1000
const MAX_DOTS = 40

/** The point that the arrow keys last read off in each plot, so that a redrawn plot goes on from there. */
const keyedTo = new Map<string, number>()

/** The next round number above `value` whose half is round and whole too. */
function ceiling(value: number): number {
  const power = 10 ** Math.floor(Math.log10(Math.max(value, 1)))
  const steps = power === 1 ? [2, 4, 6, 8, 10] : [1, 1.2, 1.6, 2, 3, 4, 5, 6, 8, 10]
  return power * (steps.find((step) => step * power >= value) ?? 10)
}

/** The runs of a line between its breaks. */
function runsOf(places: (string | null)[]): string[][] {
  const runs: string[][] = [[]]
  for (const place of places) {
    if (place === null) runs.push([])
    else runs.at(-1)?.push(place)
  }
  return runs.filter((run) => run.length > 0)
}

/** Lines over time, from zero. The pointer or the arrow keys read off a point. */
export function plot<Point extends { at: number }>({
  label,
  points,
  series,
  format,
  date,
  whenEmpty,
}: Plot<Point>): HTMLElement {
  const values = points.flatMap((point) => series.flatMap(({ value }) => value(point) ?? []))
  const [first, last] = [points[0], points.at(-1)]
  if (!first || !last || values.length === 0) return h('div', { class: 'plot' }, empty(whenEmpty))
  const top = ceiling(Math.max(...values))
  const length = last.at - first.at
  const xOf = ({ at }: Point): number => (length > 0 ? (at - first.at) / length : 0.5)

  const lines = series.map(({ value }, index) => {
    const runs = runsOf(
      points.map((point) => {
        const y = value(point)
        return y === null ? null : `${(SIZE * xOf(point)).toFixed(1)},${(SIZE * (1 - y / top)).toFixed(1)}`
      }),
    )
    const foot = (place = ''): string => `${place.split(',')[0]},${SIZE}`
    const path = (kind: string, d: string[]): SVGElement => svg('path', { class: kind, d: d.join('') })
    const dots = points.length <= MAX_DOTS ? runs.flat() : runs.filter((run) => run.length === 1).flat()
    return svg(
      'g',
      { class: `series-${index}` },
      index === 0 &&
        path(
          'area',
          runs.map((run) => `M${foot(run[0])}L${run.join('L')}L${foot(run.at(-1))}Z`),
        ),
      path(
        'line',
        runs.map((run) => `M${run.join('L')}`),
      ),
      path(
        'dots',
        dots.map((place) => `M${place}h0.01`),
      ),
    )
  })

  const cursor = h('i', { class: 'cursor', hidden: true })
  const readout = h('figcaption', { 'aria-live': 'polite' })
  const canvas = h(
    'div',
    { class: 'canvas', tabindex: 0, role: 'img', 'aria-label': `${label}. The arrow keys read off values.` },
    [0, 0.5, 1].map((share) =>
      placed(h('span', { class: 'rule' }, h('b', {}, share > 0 ? format(top * share) : '0')), { top: 1 - share }),
    ),
    svg('svg', { viewBox: `0 0 ${SIZE} ${SIZE}`, preserveAspectRatio: 'none' }, lines.toReversed()),
    cursor,
  )

  let shown = 0
  const show = (index: number, isPointed: boolean): void => {
    shown = Math.min(Math.max(index, 0), points.length - 1)
    const point = points[shown] as Point
    placed(cursor, { left: xOf(point) }).hidden = !isPointed
    const keys = series.map(({ name, value }, n) => {
      const y = value(point)
      return h('span', { class: `key series-${n}` }, name, ' ', h('b', {}, y === null ? 'none' : format(y)))
    })
    fill(readout, keys, isPointed && h('time', {}, (date ?? moment)(point.at)))
  }
  const rest = (): void => show(points.length, false)
  canvas.addEventListener('pointermove', ({ clientX }) => {
    const { left, width } = canvas.getBoundingClientRect()
    const distances = points.map((point) => Math.abs(xOf(point) - (clientX - left) / width))
    show(distances.indexOf(Math.min(...distances)), true)
  })
  canvas.addEventListener('keydown', (event) => {
    const next = { ArrowLeft: shown - 1, ArrowRight: shown + 1, Home: 0, End: points.length }[event.key]
    if (next === undefined) return
    event.preventDefault()
    show(next, true)
    keyedTo.set(label, shown)
  })
  canvas.addEventListener('focus', () => show(keyedTo.get(label) ?? points.length, keyedTo.has(label)))
  canvas.addEventListener('pointerleave', rest)
  canvas.addEventListener('blur', rest)
  rest()

  const tick = date ?? (length >= 2 * 86_400 ? day : clock)
  const ticks = (length > 0 ? [0, 0.5, 1] : [0]).map((share) => h('span', {}, tick(first.at + share * length)))
  return h('figure', { class: 'plot' }, canvas, h('div', { class: 'ticks', 'aria-hidden': 'true' }, ticks), readout)
}
