import type { Voter } from '../../store/consensus/monitors.js'
import { tally } from './ballot.js'

// How far each monitor agrees with the *others* on one question about one relay. A panel of thousands costs no more
// for each than a panel of three, because the others' view is the whole panel's less the monitor's own.

export type Answer<T> = [voter: Voter, value: T]

/** Whom a monitor is measured against: the established, or where none has a view, the newcomers. */
function panelOf<T>(answers: Answer<T>[]): Map<Voter, T> {
  const established = answers.filter(([{ standing }]) => standing === 'established')
  return new Map(established.length > 0 ? established : answers.filter(([{ standing }]) => standing === 'newcomer'))
}

const counted = <T>(lists: T[][]): Map<T, number> => tally(lists.map((value) => ({ value, weight: 1 })))

/** 1 for the value that most others give, and less for one that fewer give. */
export function valueAgreement<T>(answers: Answer<T>[]): Answer<number>[] {
  const panel = panelOf(answers)
  const counts = counted([...panel.values()].map((value) => [value]))
  const leaders = [...counts].sort(([, a], [, b]) => b - a).slice(0, 2)
  return answers.flatMap(([voter, value]): Answer<number>[] => {
    const self = Number(panel.has(voter))
    const same = (counts.get(value) ?? 0) - self
    const best = Math.max(same, leaders.find(([leader]) => leader !== value)?.[1] ?? 0)
    return best > 0 ? [[voter, same / best]] : []
  })
}

/** The Jaccard index of a monitor's list and the items that most others list. */
export function listAgreement<T>(answers: Answer<T[]>[]): Answer<number>[] {
  const panel = panelOf(answers)
  const counts = counted([...panel.values()])
  const common = [...counts].filter(([, count]) => 2 * count >= panel.size - 1)
  return answers.flatMap(([voter, items]): Answer<number>[] => {
    const self = Number(panel.has(voter))
    const others = panel.size - self
    const shared = items.filter((item) => 2 * ((counts.get(item) ?? 0) - self) >= others).length
    const missed = common.filter(([item, count]) => 2 * count > others && !items.includes(item)).length
    return others > 0 ? [[voter, shared / (items.length + missed)]] : []
  })
}

export interface Timing {
  own: number
  /** The median of the others. */
  usual: number
}

export function timings(answers: Answer<number>[]): Answer<Timing>[] {
  const panel = panelOf(answers)
  const sorted = [...panel.values()].sort((a, b) => a - b)
  return answers.flatMap(([voter, own]): Answer<Timing>[] => {
    const isIn = panel.has(voter)
    const others = sorted.length - Number(isIn)
    const nth = (index: number): number => Number(sorted[index + Number(isIn && Number(sorted[index]) >= own)])
    return others > 0 ? [[voter, { own, usual: (nth((others - 1) >> 1) + nth(others >> 1)) / 2 }]] : []
  })
}

/** Keeps a few milliseconds of jitter on a near relay from looking like a large ratio. */
const JITTER_MS = 50
/** Within this ratio of what is expected, a round trip agrees fully. */
const TOLERANCE = 1.5

function median(values: number[]): number {
  return Float64Array.from(values).sort()[values.length >> 1] as number
}

/**
 * How well a monitor's round trips follow the others', over all its relays. Distance adds a constant and a slow line
 * multiplies by one, so both are fitted to the monitor, and the better fit counts.
 */
export function timingAgreement(samples: Timing[]): number | undefined {
  if (samples.length === 0) return undefined
  const offset = median(samples.map(({ own, usual }) => own - usual))
  const factor = median(samples.map(({ own, usual }) => own / Math.max(usual, 1)))
  const fit = (expect: (usual: number) => number): number =>
    samples.reduce((sum, { own, usual }) => {
      const ratio = (own + JITTER_MS) / (Math.max(expect(usual), 0) + JITTER_MS)
      return sum + Math.min(1, TOLERANCE * Math.min(ratio, 1 / ratio))
    }, 0) / samples.length
  // A factor near zero would explain a monitor that makes up "1 ms" for everything.
  return Math.max(
    fit((usual) => usual + offset),
    fit((usual) => usual * Math.max(factor, 1 / 2)),
  )
}
