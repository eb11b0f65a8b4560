// Personalized PageRank: weight starts at the seeds, and each key passes most of what it gets on to those it follows.
import type { Ranked } from '../../store/people/rank.js'
import type { FollowGraph, FollowList } from './follow-graph.js'
import { NO_SPONSOR, sponsorsOf } from './sponsors.js'

const PASSED_ON = 0.85
/** A key with less has no rank. So a follow that is worth little cannot give a rank to many keys. */
export const LEAST_SCORE = 1e-8
/** Each round leaves at most 85% of the weight still to be passed on, and in practice about 70%. */
const ROUNDS = 40

/**
 * The weight that stays with each key; all seeds together start with 1. What a key without a list would pass on is lost
 * and not given back to the seeds, so that no key's list changes the score of one that it does not lead to.
 */
export function scoresOf({ lists, seeds }: Pick<FollowGraph, 'lists' | 'seeds'>, rounds = ROUNDS): Float64Array {
  const scores = new Float64Array(lists.length)
  const arrived = new Float64Array(lists.length).fill(1 / seeds, 0, seeds)
  for (let round = 0; round < rounds; round++) {
    for (let from = 0; from < lists.length; from++) {
      const weight = arrived[from] as number
      arrived[from] = 0
      scores[from] = (scores[from] as number) + (1 - PASSED_ON) * weight
      const list = lists[from]
      if (!list || weight === 0) continue
      const { targets } = list
      const each = (PASSED_ON * weight) / list.length
      for (let at = 0; at < targets.length; at++) (arrived[targets[at] as number] as number) += each
    }
  }
  return scores
}

/** A ring would hand what it got back to the key that brought it in, again and again, and so multiply that key's score. */
function withoutFollowsBack(lists: FollowGraph['lists'], sponsors: Int32Array): FollowGraph['lists'] {
  return lists.map((list, from): FollowList | undefined => {
    const above: number[] = []
    for (let at = sponsors[from] as number; at !== NO_SPONSOR; at = sponsors[at] as number) above.push(at)
    if (!list || !above.some((sponsor) => list.targets.includes(sponsor))) return list
    return { ...list, targets: list.targets.filter((target) => !above.includes(target)) }
  })
}

/** The seeds, and the keys with a score of `least` or more that a ranked key follows. Gives each one's ranked followers. */
function followersOfRanked(
  { lists, seeds }: FollowGraph,
  scores: Float64Array,
  least: number,
): { ranked: number[]; followers: Uint32Array } {
  const followers = new Uint32Array(lists.length)
  const ranked = Array.from({ length: seeds }, (_, seed) => seed)
  for (const from of ranked) {
    for (const target of lists[from]?.targets ?? []) {
      const isFirst = (followers[target] as number)++ === 0
      if (isFirst && target >= seeds && (scores[target] as number) >= least) ranked.push(target)
    }
  }
  return { ranked, followers }
}

export interface Ranking {
  /** Their numbers in the graph. */
  ranked: number[]
  rowOf(key: number): Ranked
}

/** The ranked keys, about `most` at most. The rank is the score on a logarithmic scale, from the least at 1 to the best at 100. */
export function rankingOf(graph: FollowGraph, most = Number.POSITIVE_INFINITY): Ranking {
  const { keys, lists, seeds } = graph
  const sponsors = sponsorsOf(graph)
  const scores = scoresOf({ lists: withoutFollowsBack(lists, sponsors), seeds })
  for (const [key, sponsor] of sponsors.entries()) {
    if (sponsor !== NO_SPONSOR) scores[key] = Math.min(scores[key] as number, scores[sponsor] as number)
  }
  const ascending = scores.toSorted()
  const best = ascending.at(-1) ?? 0
  // Keys with the very score of the first that does not fit are left out with it.
  const least = Math.max(LEAST_SCORE, (ascending[keys.length - 1 - most] ?? 0) * (1 + 1e-9))
  const { ranked, followers } = followersOfRanked(graph, scores, least)
  const rowOf = (key: number): Ranked => {
    const score = scores[key] as number
    const rank = 1 + Math.round((99 * Math.log(score / LEAST_SCORE)) / Math.log(best / LEAST_SCORE))
    const sponsor = keys[sponsors[key] as number] ?? null
    return { pubkey: keys[key] as string, rank, followers: followers[key] as number, score, sponsor }
  }
  return { ranked, rowOf }
}
