import type { Config } from '../../config/schema.js'
import { pause } from '../../runtime/clock.js'
import type { Component } from '../../runtime/component.js'
import type { Logger } from '../../runtime/log.js'
import { codeOf, messageOf, Problem } from '../../runtime/problem.js'
import { abortable, withSignal } from '../../runtime/signals.js'
import type { Database } from '../database.js'
import { Connector, placeOf } from './connector.js'
import { UNSUITABLE } from './transport.js'

/** Long enough for a server that starts beside the bot, short enough to notice a wrong address. */
const PATIENCE_MS = 15_000
/** A wrong user, password, database name or setting: Postgres classes 28, 3D, 42 and 22, and PgBouncer's 08P01. */
const WILL_NOT_PASS = new RegExp(`^(28|3D|42|22|08P01|${UNSUITABLE})`)

/**
 * Whether each connection keeps one server process to itself. A pooler in transaction mode lends one process to two
 * connections, or two to one. Nothing is set in these sessions, since that would be left behind for others.
 */
async function keepsSessions(connector: Connector): Promise<boolean> {
  const clients = [0, 1].map(() => connector.newClient(() => connector.open({})))
  const pids = clients.map(() => new Set<number>())
  try {
    for (const client of clients) await client.connect()
    for (const index of [0, 0, 1, 1, 0, 1]) {
      pids[index]?.add((await clients[index]?.query('select pg_backend_pid() as pid'))?.rows[0].pid)
    }
  } finally {
    for (const client of clients) void client.end()
  }
  return pids.every(({ size }) => size === 1) && new Set(pids.flatMap((seen) => [...seen])).size === 2
}

/** Fills the `database` slot with the server at `database.url`. */
export class ExternalDatabase implements Component {
  constructor(
    private readonly db: Database,
    private readonly config: Config,
    private readonly log: Logger,
  ) {}

  async enable(): Promise<void> {
    const { url, max_connections } = this.config.database
    if (url === null) throw new Problem('invalid', 'set DATABASE_URL to use an external database')
    const connector = new Connector(url, { newSocket: this.db.newSocket })
    const hosts = connector.target.hosts.map(placeOf).join(',')
    const place = `${hosts}/${connector.target.database}`
    this.db.open(url, max_connections)
    const end = Date.now() + PATIENCE_MS
    for (let attempt = 0; ; attempt++) {
      try {
        const limits = { parents: [this.db.stopping], timeoutMs: PATIENCE_MS + connector.target.timeoutMs }
        if (!(await withSignal(limits, (signal) => abortable(keepsSessions(connector), signal)))) break
        await this.db.sql`select 1`
        return
      } catch (err) {
        this.db.stopping.throwIfAborted()
        if (WILL_NOT_PASS.test(codeOf(err) ?? '') || Date.now() > end) {
          const cause = `cannot open the database at ${place}: ${messageOf(err)}`
          throw new Problem('unavailable', `${cause}; check DATABASE_URL, or unset it to use the embedded database`)
        }
        if (attempt === 0) this.log.warn({ err }, `waiting for the database at ${hosts}`)
        await pause(500)
      }
    }
    const cause = `the database at ${place} is behind a pooler in transaction mode, where LISTEN and time limits do not work`
    throw new Problem('unavailable', `${cause}; set pool_mode = session, or connect to the server directly`)
  }

  disable(): Promise<void> {
    return this.db.close()
  }
}
