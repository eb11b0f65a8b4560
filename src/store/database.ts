import { Socket } from 'node:net'
import postgres from 'postgres'
import { codeOf, messageOf, Problem } from '../runtime/problem.js'
import { sharedController } from '../runtime/signals.js'
import { STOP_TIMES } from '../runtime/stop-times.js'
import { Connector } from './connection/connector.js'

/** The pool or a transaction. Every store function takes one first. `bigint` columns arrive as numbers. */
export type Sql = postgres.Sql | postgres.TransactionSql

/** Postgres classes 08, 53 and 57P, and what the driver and the system call a connection that is not there. */
const OUTAGE = /^(08|53|57P|25P03|CONNECTION_(CLOSED|DESTROYED)|CONNECT_TIMEOUT|ECONN|EPIPE|ETIMEDOUT|E\w+UNREACH)/

/** The queue's driver gives a cut connection no code. */
const QUEUE_OUTAGE = /^(Connection terminated|Client has encountered a connection error)/

/** This process was out of touch for so long that the others may have taken it for dead. */
export class LostTouch extends Error {
  constructor() {
    super('this process lost touch with the database, and its work went to others')
  }
}

class NotOpen extends Problem {
  constructor() {
    super('unavailable', 'the database is not open; try again shortly')
  }
}

/** Whether the database was away or out of room, which says nothing against the work that met it. */
export function isOutage(error: unknown): boolean {
  if (error instanceof NotOpen || error instanceof LostTouch) return true
  const code = codeOf(error)
  return code === undefined ? QUEUE_OUTAGE.test(messageOf(error)) : OUTAGE.test(code)
}

export const isDiskFull = (error: unknown): boolean => codeOf(error) === '53100'

/** A pool. A parameter of the URL that is not libpq's, such as `statement_timeout`, is set in each of its sessions. */
export function connect(url: string, maxConnections: number, newSocket?: () => Socket): postgres.Sql {
  // A process that hangs or is cut off in mid-transaction must give up its locks before others stall on them.
  const connector = new Connector(url, { settings: { idle_in_transaction_session_timeout: '20s' }, newSocket })
  const { hosts, user, database, channelBinding, applicationName, parameters, timeoutMs } = connector.target
  return postgres({
    socket: () => connector.open() as Promise<postgres.SocketLike>,
    // These two only name the server in errors.
    host: hosts[0]?.name,
    port: hosts[0]?.port,
    user,
    database,
    pass: connector.password,
    ssl: false,
    channel_binding: channelBinding,
    keep_alive: 0,
    max: maxConnections,
    connect_timeout: (hosts.length * timeoutMs) / 1000,
    idle_timeout: 300,
    backoff: (attempt) => Math.min(2, 0.1 * 2 ** attempt),
    onnotice: () => {},
    connection: { application_name: applicationName, ...(parameters.options ? { options: parameters.options } : {}) },
    // Times and counts stay far below 2^53.
    types: { bigint: { to: 20, from: [20], serialize: String, parse: Number } },
  }) as unknown as postgres.Sql
}

/** What services hold. It is built before the database starts, and the component in the `database` slot opens it. */
export class Database {
  private connection?: { url: string; sql: postgres.Sql }
  private readonly sockets = new Set<Socket>()
  private readonly stop = sharedController()
  private readonly lastWrites = sharedController()
  private stopBeganAt?: number

  open(url: string, maxConnections: number): void {
    this.connection = { url, sql: connect(url, maxConnections, this.newSocket) }
  }

  /** For every connection to the database, whichever driver makes it, so that `sever` knows of it. */
  newSocket = (): Socket => {
    const socket = new Socket()
    this.sockets.add(socket)
    return socket.once('close', () => this.sockets.delete(socket))
  }

  /** Drops every connection; new ones are made as needed. TCP takes a quarter of an hour to give up a half-open one. */
  sever(): void {
    for (const socket of this.sockets) socket.destroy()
  }

  /** Aborts when the process has been told to stop: nothing should wait for the database or the signer to come up. */
  get stopping(): AbortSignal {
    return this.stop.signal
  }

  /** Aborts when a stop has closed the database under the services, which then have nothing left worth waiting for. */
  get overdue(): AbortSignal {
    return this.lastWrites.signal
  }

  /** Milliseconds since the process was told to stop; 0 if it was not. */
  get stoppingForMs(): number {
    return this.stopBeganAt === undefined ? 0 : performance.now() - this.stopBeganAt
  }

  /** Says that the process is stopping, so that a database that is down or hung cannot hold it up. */
  prepareToStop(reason: unknown): void {
    this.stopBeganAt ??= performance.now()
    this.stop.abort(reason)
    setTimeout(() => {
      void this.close()
      this.sever()
      this.lastWrites.abort(reason)
    }, STOP_TIMES.lastWrites).unref()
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
    if (!this.connection) throw new NotOpen()
    return this.connection
  }
}
