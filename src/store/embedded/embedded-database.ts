import { join } from 'node:path'
import type { Config } from '../../config/schema.js'
import { pause } from '../../runtime/clock.js'
import type { Component, Health, ReportsHealth } from '../../runtime/component.js'
import type { Logger } from '../../runtime/log.js'
import { Presence } from '../../runtime/presence.js'
import { messageOf } from '../../runtime/problem.js'
import type { Database } from '../database.js'
import { EmbeddedServer } from './server.js'

/**
 * Fills the `database` slot with a server in `data_dir`. The bot and commands share it: the first to come starts it,
 * whoever finds it dead starts it again, and the last to leave stops it.
 */
export class EmbeddedDatabase implements Component, ReportsHealth {
  private readonly users: Presence
  private readonly turn: Presence
  private server?: EmbeddedServer
  private watching?: { controller: AbortController; loop: Promise<void> }
  /** Why it does not run. */
  private down?: string

  constructor(
    private readonly db: Database,
    private readonly config: Config,
    private readonly log: Logger,
  ) {
    this.users = new Presence(join(config.data_dir, 'run', 'database-users'))
    this.turn = new Presence(join(config.data_dir, 'run', 'database-turn'))
  }

  async enable(): Promise<void> {
    this.users.join()
    const server = new EmbeddedServer(this.config.data_dir)
    this.server = server
    const url = await this.turn.exclusively(() => server.start(undefined, this.db.stopping), this.db.stopping)
    this.log.info({ program: server.program() }, 'the embedded PostgreSQL is running')
    this.db.open(url, this.config.database.max_connections)
    const controller = new AbortController()
    this.watching = { controller, loop: this.keepRunning(server, Number(new URL(url).port), controller.signal) }
  }

  async disable(): Promise<void> {
    this.watching?.controller.abort()
    await this.watching?.loop
    await this.db.close()
    this.users.leave()
    // Whoever is starting the server just now may hold the turn for long, and will stop it in the end.
    if (this.users.others().length > 0) return
    await this.turn.exclusively(async () => {
      if (this.users.others().length === 0) await this.server?.stop(this.db.stoppingForMs)
    })
  }

  health(): Health {
    return this.down
      ? { status: 'degraded', detail: 'PostgreSQL stopped and is being started again' }
      : { status: 'ok' }
  }

  private async keepRunning(server: EmbeddedServer, port: number, stop: AbortSignal): Promise<void> {
    for (; !stop.aborted; await pause(500, stop)) {
      try {
        server.trimLog()
        if (!server.running()) {
          if (!this.down) this.log.warn('PostgreSQL stopped; starting it again')
          this.down ??= 'it stopped'
          await this.turn.exclusively(() => server.start(port, stop), stop)
        }
        this.down = undefined
      } catch (err) {
        if (stop.aborted) return
        if (messageOf(err) !== this.down) this.log.error({ err }, 'PostgreSQL could not be started; trying again')
        this.down = messageOf(err)
        await pause(2000, stop)
      }
    }
  }
}
