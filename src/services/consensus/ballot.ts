/** One monitor's answer to one question. A monitor that has no answer casts no vote. */
export interface Vote<T> {
  value: T
  weight: number
}

export interface Agreed<T> {
  value: T
  support: number
}

// Sums of weights are inexact, and an even split must reach a quorum of 0.5.
const EPSILON = 1e-9

export const rounded = (share: number): number => Math.round(share * 1000) / 1000

export function totalWeight(votes: { weight: number }[]): number {
  return votes.reduce((sum, { weight }) => sum + weight, 0)
}

/** The weight behind each item, where a vote names any number of distinct items. */
export function tally<T>(votes: Vote<T[]>[]): Map<T, number> {
  const weights = new Map<T, number>()
  for (const { value, weight } of votes) {
    for (const item of value) weights.set(item, (weights.get(item) ?? 0) + weight)
  }
  return weights
}

/** Every item that has `quorum`, the best supported first. */
export function agreedItems<T>(votes: Vote<T[]>[], quorum: number): Agreed<T>[] {
  const total = totalWeight(votes)
  return [...tally(votes)]
    .map(([value, weight]) => ({ value, support: weight / total }))
    .filter(({ support }) => support >= quorum - EPSILON)
    .sort((a, b) => b.support - a.support)
}

/** The one value that has `quorum` and more support than any other. A tie is no agreement. */
export function agreedValue<T>(votes: Vote<T>[], quorum: number): Agreed<T> | undefined {
  const [first, second] = agreedItems(
    votes.map(({ value, weight }) => ({ value: [value], weight })),
    quorum,
  )
  return first && first.support - (second?.support ?? 0) > EPSILON ? first : undefined
}

function weightedMedian(votes: Vote<number>[]): number {
  const sorted = votes.toSorted((a, b) => a.value - b.value)
  let below = -totalWeight(votes) / 2
  for (const [index, { value, weight }] of sorted.entries()) {
    below += weight
    if (below > EPSILON) return value
    if (below > -EPSILON) return (value + (sorted[index + 1]?.value ?? value)) / 2
  }
  return Number.NaN
}

/** The weighted mean of the numbers within `madScale` MADs of the median. Its support is the share that was kept. */
export function agreedNumber(votes: Vote<number>[], madScale: number): Agreed<number> | undefined {
  if (votes.length === 0) return undefined
  const median = weightedMedian(votes)
  const mad = weightedMedian(votes.map(({ value, weight }) => ({ value: Math.abs(value - median), weight })))
  // When most monitors give the same number the MAD is zero, and would drop one that differs by a millisecond.
  const reach = madScale * Math.max(mad, median / 20, 1)
  const kept = votes.filter(({ value }) => Math.abs(value - median) <= reach)
  if (kept.length === 0) return undefined
  const weight = totalWeight(kept)
  const sum = kept.reduce((total, vote) => total + vote.value * vote.weight, 0)
  return { value: Math.round(sum / weight), support: weight / totalWeight(votes) }
}
