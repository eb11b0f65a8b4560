import pLimit from 'p-limit'
import type postgres from 'postgres'
import type { EventFilter } from '../../nostr/filter.js'
import { codeOf, Problem } from '../../runtime/problem.js'
import { connectReader, newestPage, type Page } from '../../store/archive/event-queries.js'
import { STRANGER, type Viewer } from '../../store/archive/visibility.js'
import type { Sql } from '../../store/database.js'
import { LIMITS } from './limits.js'
import { isLookup, shared } from './lookups.js'

const TIMED_OUT = '57014'

/** Runs clients' queries. Costly ones are moved aside, so that they cannot keep a job's quick look-up waiting. */
export class Reader {
  private readonly quick: postgres.Sql
  private readonly slow: postgres.Sql
  private readonly quickTurn = pLimit(3)
  private readonly slowTurn = pLimit(1)

  /** For strangers, who all see the same. One that takes long must not keep the others waiting, and is left to `run`. */
  private readonly lookUp = shared(({ filter, limit }) => {
    return this.quickTurn(() => newestPage(this.quick, filter, STRANGER, limit, LIMITS.pieceBytes)).catch((error) =>
      codeOf(error) === TIMED_OUT ? undefined : Promise.reject(error),
    )
  })

  constructor(databaseUrl: string) {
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
  async page(filter: EventFilter, viewer: Viewer, limit: number, bytes: number, signal: AbortSignal): Promise<Page> {
    const mayShare = isLookup(filter) && viewer.pubkeys.length === 0 && bytes === LIMITS.pieceBytes
    const page = mayShare ? await this.lookUp({ filter, limit }) : undefined
    return page ?? this.run((sql) => newestPage(sql, filter, viewer, limit, bytes), signal)
  }

  /** For the live feed's short steps: ahead of all that clients have waiting. */
  runNext<T>(query: (sql: Sql) => Promise<T>): Promise<T> {
    return query(this.quick)
  }

  async close(): Promise<void> {
    await Promise.all([this.quick.end({ timeout: 0 }), this.slow.end({ timeout: 0 })])
  }
}
