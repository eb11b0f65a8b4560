import type { FollowGraph } from './follow-graph.js'

export const NO_SPONSOR = -1
const UNREACHED = -2

/**
 * For each key, the nearest other one that every way of follows from the seeds to it passes: in graph theory, its
 * immediate dominator. A ring that one follow leads into lies wholly behind the key that is followed, whatever its
 * members' lists say. A sponsor's number is lower than that of the keys behind it.
 */
export function sponsorsOf({ lists, seeds }: Pick<FollowGraph, 'lists' | 'seeds'>): Int32Array {
  const sponsors = new Int32Array(lists.length).fill(UNREACHED).fill(NO_SPONSOR, 0, seeds)
  const nearestShared = (one: number, other: number): number => {
    let [a, b] = [one, other]
    while (a !== b) {
      if (a > b) a = sponsors[a] as number
      else b = sponsors[b] as number
    }
    return a
  }
  // Every key was first met in the list of one with a lower number, so the first round reaches each before its own list.
  for (let hasChanged = true; hasChanged; ) {
    hasChanged = false
    for (const [from, list] of lists.entries()) {
      for (const target of list?.targets ?? []) {
        const before = sponsors[target] as number
        if (before === NO_SPONSOR) continue
        sponsors[target] = before === UNREACHED ? from : nearestShared(before, from)
        hasChanged ||= sponsors[target] !== before
      }
    }
  }
  return sponsors
}
