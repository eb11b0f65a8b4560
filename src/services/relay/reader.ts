import pLimit from 'p-limit'
import type postgres from 'postgres'
import { codeOf, Problem } from '../../runtime/problem.js'
import { connectReader } from '../../store/archive/event-queries.js'
import type { Sql } from '../../store/database.js'
import { LIMITS } from './limits.js'

const TIMED_OUT = '57014'

/** Runs clients' queries. Costly ones are moved aside, so that they cannot keep a job's quick look-up waiting. */
export class Reader {
  private readonly quick: postgres.Sql
  private readonly slow: postgres.Sql
  private readonly quickTurn = pLimit(3)
  private readonly slowTurn = pLimit(1)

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

  async close(): Promise<void> {
    await Promise.all([this.quick.end({ timeout: 0 }), this.slow.end({ timeout: 0 })])
  }
}
