import pLimit from 'p-limit'
import type postgres from 'postgres'
import type { EventFilter } from '../../nostr/filter.js'
import { codeOf, Problem } from '../../runtime/problem.js'
import type { Account } from '../../shares/account.js'
import type { Party } from '../../shares/limit.js'
import type { Line, LinePlan } from '../../shares/line.js'
import { connectReader, newestPage, type Page } from '../../store/archive/event-queries.js'
import { STRANGER, type Viewer } from '../../store/archive/visibility.js'
import type { Sql } from '../../store/database.js'
import type { Lifetime } from './lifetime.js'
import { LIMITS } from './limits.js'
import { shared } from './lookups.js'

const TIMED_OUT = '57014'
/** A shared look-up is charged to its client only if it took this long. */
const FREE_LOOKUP_MS = 100

export interface Asking {
  party: Party
  lifetime: Pick<Lifetime, 'signal'>
  /** Called just before the query, which is not made if it throws. */
  onStart?(): void
}

/** Connections on which a query may take so long, and the line for them. */
interface Stage {
  sql: postgres.Sql
  line: Line
  /** In place of the connections' own limit. */
  timeoutMs?: number
}

async function on<T>({ sql, timeoutMs }: Stage, query: (sql: Sql) => Promise<T>): Promise<T> {
  if (timeoutMs === undefined) return query(sql)
  const { value } = await sql.begin(async (transaction) => {
    await transaction`select set_config('statement_timeout', ${String(timeoutMs)}, true)`
    return { value: await query(transaction) }
  })
  return value
}

const unlessTimedOut = (error: unknown): undefined => {
  if (codeOf(error) !== TIMED_OUT) throw error
}

/**
 * Runs clients' queries, first those of the client that has used least time. One that takes long starts again among the
 * costly ones, so that it cannot keep a job's quick look-up waiting.
 */
export class Reader {
  private readonly quick: Stage
  /** While a long query runs, a client that has used little gets a few seconds here, and need not wait for its end. */
  private readonly brief: Stage
  private readonly long: Stage
  private readonly sharing = pLimit(2)

  /** For strangers, who all see the same. One that takes long must not keep the others waiting, and is left to `run`. */
  private readonly lookUp = shared(({ filter, limit }) =>
    this.sharing(() => newestPage(this.quick.sql, filter, STRANGER, limit, LIMITS.pieceBytes)).catch(unlessTimedOut),
  )

  constructor(
    databaseUrl: string,
    private readonly shares: Account,
  ) {
    const stage = (name: string, timeoutMs: number, plan: LinePlan): Stage => ({
      sql: connectReader(databaseUrl, plan.places, timeoutMs),
      line: shares.line(name, plan),
    })
    const costly = { what: 'costly queries', places: 1, mostWaiting: LIMITS.slowQueue }
    this.quick = stage('queries', LIMITS.quickMs, { what: 'queries', places: 3, perParty: 2 })
    // It borrows a connection, so that a process still fits in a pooler's stock pool of 20.
    this.brief = {
      sql: this.quick.sql,
      line: shares.line('costly-queries', costly),
      timeoutMs: Math.min(LIMITS.briefMs, LIMITS.slowMs),
    }
    this.long = stage('costly-queries', LIMITS.slowMs, costly)
  }

  /** Rejects with the signal's reason if it aborts before the query has begun. */
  async run<T>(query: (sql: Sql) => Promise<T>, { party, lifetime: { signal }, onStart }: Asking): Promise<T> {
    const start = (sql: Sql): Promise<T> => {
      onStart?.()
      return query(sql)
    }
    const tryOn = (stage: Stage): Promise<{ value: T } | undefined> =>
      stage.line.run(party, () => on(stage, start), signal).then((value) => ({ value }), unlessTimedOut)
    let answer = await tryOn(this.quick)
    if (!answer && !this.long.line.isIdle && !this.isHeavy(party)) answer = await tryOn(this.brief)
    answer ??= await tryOn(this.long)
    if (answer) return answer.value
    throw new Problem('blocked', 'the filter is too costly; narrow it with since, until, authors or a tag')
  }

  /** As `newestPage`. */
  async page(filter: EventFilter, viewer: Viewer, limit: number, bytes: number, asking: Asking): Promise<Page> {
    const mayShare = viewer.pubkeys.length === 0 && bytes === LIMITS.pieceBytes
    if (mayShare && !this.isHeavy(asking.party)) {
      const startedAt = performance.now()
      const page = await this.lookUp({ filter, limit })
      const tookMs = performance.now() - startedAt
      if (tookMs > FREE_LOOKUP_MS) this.shares.databaseTime.charge(asking.party, tookMs)
      if (page) return page
    }
    return this.run((sql) => newestPage(sql, filter, viewer, limit, bytes), asking)
  }

  /** For the live feed's short steps: ahead of all that clients have waiting. */
  runNext<T>(query: (sql: Sql) => Promise<T>): Promise<T> {
    return query(this.quick.sql)
  }

  async close(): Promise<void> {
    await Promise.all([this.quick, this.long].map(({ sql }) => sql.end({ timeout: 0 })))
  }

  private isHeavy(party: Party): boolean {
    return this.shares.databaseTime.of(party) > LIMITS.briefMs
  }
}
