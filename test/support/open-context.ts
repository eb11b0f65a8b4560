import { randomBytes } from 'node:crypto'
import { Registry } from 'prom-client'
import { buildConfig } from '../../src/config/load.js'
import { Dialer } from '../../src/net/dialer.js'
import { localSigner } from '../../src/nostr/local-signer.js'
import { createLogger } from '../../src/runtime/log.js'
import { ArchiveKeeper } from '../../src/store/archive/keeper.js'
import { Database } from '../../src/store/database.js'
import { Cluster } from '../../src/store/housekeeping/cluster.js'
import { WorkQueue } from '../../src/store/housekeeping/queue.js'
import { rememberingClient } from '../../src/store/relays/habits.js'
import { LOOPBACK_ONLY } from './config.js'

/** A whole Context on a migrated database, as one process has it. `logs` collects what is logged, parsed. */
export async function openContext(url: string, settings: object = {}, key: Uint8Array = randomBytes(32)) {
  const config = buildConfig([LOOPBACK_ONLY, { database: { url } }, settings])
  const logs = []
  const log = createLogger('debug', { write: (line) => logs.push(JSON.parse(line)) })
  const metrics = new Registry()
  const db = new Database()
  db.open(url, config.database.max_connections)
  const cluster = new Cluster(db, log)
  const queue = new WorkQueue(db, cluster, log, metrics)
  const archive = new ArchiveKeeper({ config, log, metrics, db, cluster })
  await cluster.enable()
  await queue.enable()
  const close = async () => {
    await archive.disable()
    await queue.disable()
    await cluster.disable()
    await db.close()
  }
  const dialer = new Dialer(config.network)
  const relays = rememberingClient(dialer, db, config, log)
  return {
    config,
    log,
    logs,
    metrics,
    db,
    cluster,
    queue,
    archive,
    dialer,
    relays,
    signer: localSigner(key),
    key,
    close,
  }
}
