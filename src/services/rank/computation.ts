import pLimit from 'p-limit'
import type postgres from 'postgres'
import { chunks } from '../../runtime/chunks.js'
import { followLists } from '../../store/people/follows.js'
import { type Ranked, writeRanks } from '../../store/people/rank.js'
import { FollowGraph } from './follow-graph.js'
import { LEAST_SCORE, rankingOf, scoresOf } from './page-rank.js'

/** The database writes one batch of lists while the last is taken in. */
export const CONNECTIONS = 2
const MAX_WAVES = 30
const FIRST_WAVE = 1000
/** Enough to tell whose list matters. */
const ROUGH_ROUNDS = 10
const READ_BATCH = 100
const WRITE_BATCH = 5000

export interface RankOrder {
  /** Hex. */
  seeds: string[]
  /** The most keys to rank. */
  most: number
}

export interface RankCounts {
  people: number
  lists: number
  follows: number
  changes: number
}

/**
 * Reads lists outward from the seeds, in waves that double in size. Each takes the best of the keys that have a rank by
 * the lists read so far, so the lists of a ring that has next to no weight are never read.
 */
async function readGraph(sql: postgres.Sql, { seeds, most }: RankOrder): Promise<FollowGraph> {
  const graph = new FollowGraph(seeds)
  const read = new Set<number>()
  const lane = pLimit(CONNECTIONS)
  const add = async (authors: string[]): Promise<void> => {
    if (!graph.isFull) for (const { author, tags } of await followLists(sql, authors)) graph.addList(author, tags)
  }
  for (let wave = 0; wave < MAX_WAVES && !graph.isFull; wave++) {
    const scores = scoresOf(graph, ROUGH_ROUNDS)
    const next = [...scores.keys()]
      .filter((key) => (scores[key] as number) >= LEAST_SCORE && !read.has(key))
      .sort((a, b) => (scores[b] as number) - (scores[a] as number))
      .slice(0, Math.min(Math.max(FIRST_WAVE, read.size), 2 * most - read.size))
    if (next.length === 0) break
    for (const key of next) read.add(key)
    const batches = chunks(
      next.map((key) => graph.keys[key] as string),
      READ_BATCH,
    )
    await lane.map(batches, add)
  }
  return graph
}

/** Ranks people by the newest follow lists in the archive, and stores the result. It takes seconds of CPU at a stretch. */
export async function computeRank(sql: postgres.Sql, order: RankOrder): Promise<RankCounts> {
  const graph = await readGraph(sql, order)
  const { ranked, rowOf } = rankingOf(graph, order.most)
  function* batches(): Generator<Ranked[]> {
    for (const keys of chunks(ranked, WRITE_BATCH)) yield keys.map(rowOf)
  }
  const changes = await writeRanks(sql, batches())
  return { people: ranked.length, lists: graph.lists.filter(Boolean).length, follows: graph.follows, changes }
}
