import postgres from 'postgres'
import { Problem } from '../runtime/problem.js'

/** The pool or a transaction. Every store function takes one first. `bigint` columns arrive as numbers. */
export type Sql = postgres.Sql | postgres.TransactionSql

export function connect(url: string, maxConnections: number): postgres.Sql {
  return postgres(url, {
    max: maxConnections,
    connect_timeout: 10,
    idle_timeout: 300,
    keep_alive: 15,
    backoff: (attempt) => Math.min(2, 0.1 * 2 ** attempt),
    onnotice: () => {},
    // A process that hangs or is cut off in mid-transaction must not keep its locks.
    connection: { application_name: 'relaysonde', idle_in_transaction_session_timeout: 60_000 },
    // Times and counts stay far below 2^53.
    types: { bigint: { to: 20, from: [20], serialize: String, parse: Number } },
  }) as unknown as postgres.Sql
}

/** What services hold. It is built before the database starts, and the component in the `database` slot opens it. */
export class Database {
  private connection?: { url: string; sql: postgres.Sql }

  open(url: string, maxConnections: number): void {
    this.connection = { url, sql: connect(url, maxConnections) }
  }

  async close(): Promise<void> {
    const closing = this.connection
    this.connection = undefined
    await closing?.sql.end({ timeout: 1 })
  }

  get sql(): postgres.Sql {
    return this.opened.sql
  }

  get url(): string {
    return this.opened.url
  }

  /**
   * Hears NOTIFY from every process. `onListening` runs at the start and after each reconnect: notifications in between
   * are lost, so that is the place to catch up. Resolves to the function that stops listening.
   */
  async listen(channel: string, onNotify: (payload: string) => void, onListening?: () => void): Promise<() => void> {
    let active = true
    const { unlisten } = await this.sql.listen(
      channel,
      (payload) => active && onNotify(payload),
      () => active && onListening?.(),
    )
    return () => {
      active = false
      // Not awaited, so that a stop never waits for a database that is down; a lost connection listens to nothing.
      unlisten().catch(() => {})
    }
  }

  private get opened(): { url: string; sql: postgres.Sql } {
    if (!this.connection) throw new Problem('unavailable', 'the database is not open; try again shortly')
    return this.connection
  }
}
