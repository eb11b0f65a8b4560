import { join } from 'node:path'
import type { Config } from '../../config/schema.js'
import type { Background } from '../../runtime/background.js'
import type { Component, Health, ReportsHealth } from '../../runtime/component.js'
import type { Logger } from '../../runtime/log.js'
import { Presence } from '../../runtime/presence.js'
import type { Supervisor } from '../../runtime/supervisor.js'
import type { Database } from '../database.js'
import { EmbeddedServer } from './server.js'

const WATCH_MS = 500

/**
 * Fills the `database` slot with a server in `data_dir`. The bot and commands share it: the first to come starts it,
 * whoever finds it dead starts it again, and the last to leave stops it.
 */
export class EmbeddedDatabase implements Component, ReportsHealth {
  private readonly users: Presence
  /** Held while the server is started or stopped. */
  private readonly control: Presence
  private server?: EmbeddedServer
  private background?: Background
  private isDown = false

  constructor(
    private readonly db: Database,
    private readonly config: Config,
    private readonly log: Logger,
    private readonly supervisor: Supervisor,
  ) {
    this.users = new Presence(join(config.data_dir, 'run', 'database-users'))
    this.control = new Presence(join(config.data_dir, 'run', 'database-turn'))
  }

  async enable(): Promise<void> {
    this.users.join()
    const server = new EmbeddedServer(this.config.data_dir)
    this.server = server
    const url = await this.control.exclusively(() => server.start(undefined, this.db.stopping), this.db.stopping)
    this.log.info({ program: server.program() }, 'the embedded PostgreSQL is running')
    this.db.open(url, this.config.database.max_connections)
    const port = Number(new URL(url).port)
    this.background = this.supervisor.begin('embedded-database')
    this.background.loop({
      name: 'keeping PostgreSQL running',
      everyMs: WATCH_MS,
      step: (stop) => this.revive(server, port, stop),
    })
  }

  async disable(): Promise<void> {
    // With no deadline: a server that is half started must be ended before this process is.
    await this.background?.stop()
    await this.db.close()
    this.users.leave()
    // Whoever is starting the server just now may hold control for long, and will stop it in the end.
    if (this.users.others().length > 0) return
    await this.control.exclusively(async () => {
      if (this.users.others().length === 0) await this.server?.stop(this.db.stoppingForMs)
    })
  }

  health(): Health {
    return this.isDown
      ? { status: 'degraded', detail: 'PostgreSQL stopped and is being started again' }
      : { status: 'ok' }
  }

  private async revive(server: EmbeddedServer, port: number, stop: AbortSignal): Promise<void> {
    server.trimLog()
    if (!server.running()) {
      if (!this.isDown) this.log.warn('PostgreSQL stopped; starting it again')
      this.isDown = true
      await this.control.exclusively(() => server.start(port, stop), stop)
    }
    this.isDown = false
  }
}
