import { mkdirSync } from 'node:fs'
import { collectDefaultMetrics, Registry } from 'prom-client'
import type { Environment } from './config/environment.js'
import type { Config } from './config/schema.js'
import { Dialer } from './net/dialer.js'
import { ONCE } from './runtime/component.js'
import { Cycles } from './runtime/cycles.js'
import type { Logger } from './runtime/log.js'
import { Manager } from './runtime/manager.js'
import type { Context } from './services/context.js'
import { Initializer } from './services/initializer/initializer.js'
import { LocalKey } from './services/signer/local-key.js'
import { SignerSlot } from './services/signer/signer-slot.js'
import { Cluster } from './store/cluster.js'
import { Database } from './store/database.js'
import { EmbeddedDatabase } from './store/embedded/embedded-database.js'
import { ExternalDatabase } from './store/external-database.js'
import { WorkQueue } from './store/queue.js'

export interface App {
  context: Context
  manager: Manager
  /** Opens the database and the signer, and enables the named services without their background work. */
  borrow(...services: string[]): Promise<void>
  close(): Promise<void>
}

export async function createApp(settings: { config: Config; environment: Environment; log: Logger }): Promise<App> {
  const { config, environment, log } = settings
  mkdirSync(config.data_dir, { recursive: true, mode: 0o700 })
  const metrics = new Registry()
  collectDefaultMetrics({ register: metrics })
  const db = new Database()
  const signer = new SignerSlot()
  const cluster = new Cluster(db, log)
  const queue = new WorkQueue(db, cluster, log, metrics)
  const context: Context = { config, log, metrics, db, cluster, queue, signer, dialer: new Dialer(config.network) }
  const manager = new Manager(log, new Cycles(log, metrics))
  await manager.add('local-key', new LocalKey(signer, config.data_dir, environment.privateKey), { slot: 'signer' })
  await manager.add('embedded-database', new EmbeddedDatabase(db, config, log), { slot: 'database' })
  await manager.add('external-database', new ExternalDatabase(db, config, log), { slot: 'database' })
  await manager.add('initializer', new Initializer(context), { needs: ['database'] })
  await manager.add('cluster', cluster, { needs: ['initializer'] })
  await manager.add('queue', queue, { needs: ['cluster'] })
  const base = [
    'local-key',
    config.database.url ? 'external-database' : 'embedded-database',
    'initializer',
    'cluster',
    'queue',
  ]
  return {
    context,
    manager,
    async borrow(...services) {
      for (const name of [...base, ...services]) await manager.enable(name, ONCE)
    },
    close: () => manager.close(),
  }
}
