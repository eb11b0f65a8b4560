import type { Config } from '../config/schema.js'
import { pause } from '../runtime/clock.js'
import type { Component } from '../runtime/component.js'
import type { Logger } from '../runtime/log.js'
import { codeOf, messageOf, Problem } from '../runtime/problem.js'
import type { Database } from './database.js'

/** Long enough for a server that starts beside the bot, short enough to notice a wrong address. */
const PATIENCE_MS = 15_000
/** Postgres classes 28 and 3D: a wrong user, password or database name. */
const WILL_NOT_PASS = /^(28|3D)/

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
    this.db.open(url, max_connections)
    const { host, pathname } = new URL(url)
    const end = Date.now() + PATIENCE_MS
    for (let attempt = 0; ; attempt++) {
      try {
        await this.db.sql`select 1`
        return
      } catch (err) {
        this.db.stopping.throwIfAborted()
        if (WILL_NOT_PASS.test(codeOf(err) ?? '') || Date.now() > end) {
          const cause = `cannot open the database at ${host}${pathname}: ${messageOf(err)}`
          throw new Problem('unavailable', `${cause}; check DATABASE_URL, or unset it to use the embedded database`)
        }
        if (attempt === 0) this.log.warn({ err }, `waiting for the database at ${host}`)
        await pause(500)
      }
    }
  }

  disable(): Promise<void> {
    return this.db.close()
  }
}
