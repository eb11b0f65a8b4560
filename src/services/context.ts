import type { Registry } from 'prom-client'
import type { Config } from '../config/schema.js'
import type { Dialer } from '../net/dialer.js'
import type { Signer } from '../nostr/signer.js'
import type { RelayClient } from '../relay-client/client.js'
import type { Logger } from '../runtime/log.js'
import type { ArchiveKeeper } from '../store/archive/keeper.js'
import type { Database } from '../store/database.js'
import type { Cluster } from '../store/housekeeping/cluster.js'
import type { WorkQueue } from '../store/housekeeping/queue.js'

/** What `app.ts` hands to every service. Constructors only keep it: nothing in it is usable before `enable`. */
export interface Context {
  config: Config
  log: Logger
  metrics: Registry
  db: Database
  cluster: Cluster
  queue: WorkQueue
  archive: ArchiveKeeper
  dialer: Dialer
  relays: RelayClient
  signer: Signer
}
