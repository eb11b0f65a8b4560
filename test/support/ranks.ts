import { writeRanks } from '../../src/store/people/rank.js'

/** Stands in for a computation: these hex keys get these ranks, and every other key loses its own. */
export function setRanks(sql, ranks: Record<string, number>) {
  const rows = Object.entries(ranks).map(([pubkey, rank]) => ({
    pubkey,
    rank,
    followers: 1,
    score: 10 ** (-8 + 0.06 * rank),
    sponsor: null,
  }))
  return writeRanks(sql, [rows])
}
