import pLimit from 'p-limit'
import type postgres from 'postgres'
import type { EventFilter } from '../../nostr/filter.js'
import { batched } from '../../runtime/batcher.js'
import { codeOf, Problem } from '../../runtime/problem.js'
import { connectReader, newestPage, type Page } from '../../store/archive/event-queries.js'
import type { Audience } from '../../store/archive/visibility.js'
import type { Sql } from '../../store/database.js'
import { LIMITS } from './limits.js'

const TIMED_OUT = '57014'
const ALL_TIME = { tags: new Map(), since: 0, until: Number.MAX_SAFE_INTEGER }
const FEW_IDS = 20
const LOOKUPS_AT_ONCE = 50
const NEVER = new AbortController().signal

const isLookup = ({ ids, authors, kinds, tags, since, until }: EventFilter): boolean =>
  !!ids && ids.size <= FEW_IDS && !authors && !kinds && tags.size === 0 && since === 0 && until === ALL_TIME.until

/** Runs clients' queries. Costly ones are moved aside, so that they cannot keep a job's quick look-up waiting. */
export class Reader {
  private readonly quick: postgres.Sql
  private readonly slow: postgres.Sql
  private readonly quickTurn = pLimit(3)
  private readonly slowTurn = pLimit(1)

  /** Starting a statement costs far more than finding an id, so strangers' look-ups that wait together share one. */
  private readonly lookUp = batched(LOOKUPS_AT_ONCE, async (lists: Set<string>[]): Promise<Page[]> => {
    const ids = new Set(lists.flatMap((list) => [...list]))
    const stranger = { pubkeys: [], publicUrl: this.publicUrl }
    const find = (sql: Sql) => newestPage(sql, { ...ALL_TIME, ids }, stranger, ids.size, LIMITS.pieceBytes)
    const { keys, head } = await this.run(find, NEVER)
    return lists.map((list) => ({ keys: keys.filter(({ id }) => list.has(id)), head }))
  })

  constructor(
    databaseUrl: string,
    private readonly publicUrl: string | null,
  ) {
    this.quick = connectReader(databaseUrl, this.quickTurn.concurrency, LIMITS.quickMs)
    this.slow = connectReader(databaseUrl, this.slowTurn.concurrency, LIMITS.slowMs)
  }

  /** Rejects with the signal's reason if it aborts before the query's turn. */
  async run<T>(query: (sql: Sql) => Promise<T>, signal: AbortSignal): Promise<T> {
    const on = (sql: Sql) => (): Promise<T> => (signal.aborted ? Promise.reject(signal.reason) : query(sql))
    try {
      return await this.quickTurn(on(this.quick))
    } catch (error) {
      if (codeOf(error) !== TIMED_OUT) throw error
    }
    if (this.slowTurn.pendingCount >= LIMITS.slowQueue) {
      throw new Problem('rate-limited', 'too many costly queries are waiting; narrow the filter or try again later')
    }
    try {
      return await this.slowTurn(on(this.slow))
    } catch (error) {
      if (codeOf(error) !== TIMED_OUT) throw error
      throw new Problem('blocked', 'the filter is too costly; narrow it with since, until, authors or a tag')
    }
  }

  /** As `newestPage`. */
  async page(
    filter: EventFilter,
    audience: Audience,
    limit: number,
    bytes: number,
    signal: AbortSignal,
  ): Promise<Page> {
    if (!filter.ids || !isLookup(filter) || audience.pubkeys.length > 0 || bytes < LIMITS.pieceBytes) {
      return this.run((sql) => newestPage(sql, filter, audience, limit, bytes), signal)
    }
    const { keys, head } = await this.lookUp(filter.ids)
    return { keys: keys.slice(0, limit), head }
  }

  /** For the live feed's short steps: ahead of all that clients have waiting. */
  runNext<T>(query: (sql: Sql) => Promise<T>): Promise<T> {
    return query(this.quick)
  }

  async close(): Promise<void> {
    await Promise.all([this.quick.end({ timeout: 0 }), this.slow.end({ timeout: 0 })])
  }
}
