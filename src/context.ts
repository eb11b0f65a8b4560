import { Registry } from 'prom-client'
import type { Config } from './config/schema.js'
import { type Dialer, dialerFor } from './net/dialer.js'
import type { Signer } from './nostr/signer.js'
import type { RelayClient } from './relay-client/client.js'
import type { Logger } from './runtime/log.js'
import { Supervisor } from './runtime/supervisor.js'
import { Account } from './shares/account.js'
import { ArchiveKeeper } from './store/archive/keeper.js'
import { Cluster } from './store/cluster/cluster.js'
import { Database, isOutage } from './store/database.js'
import { WorkQueue } from './store/queue/queue.js'
import { rememberingClient } from './store/relays/habits.js'
import { Searcher } from './store/search/searcher.js'
import { Reserve } from './store/shares/reserve.js'

/** What `app.ts` hands to every service. Constructors only keep it: nothing in it is usable before `enable`. */
export interface Context {
  config: Config
  log: Logger
  metrics: Registry
  supervisor: Supervisor
  shares: Account
  db: Database
  cluster: Cluster
  queue: WorkQueue
  reserve: Reserve
  archive: ArchiveKeeper
  search: Searcher
  dialer: Dialer
  relays: RelayClient
  signer: Signer
}

export function createContext(config: Config, log: Logger, signer: Signer): Context {
  const metrics = new Registry()
  const db = new Database()
  const supervisor = new Supervisor(log, metrics, { listen: (...hearing) => db.listen(...hearing), isOutage })
  const shares = new Account(metrics)
  const cluster = new Cluster({ db, log, supervisor })
  const queue = new WorkQueue({ db, cluster, log, metrics, supervisor })
  const reserve = new Reserve({ config, log, db, shares })
  const archive = new ArchiveKeeper({ config, log, metrics, supervisor, db, cluster, reserve })
  const search = new Searcher({ config, db, metrics, shares })
  const dialer = dialerFor(config)
  const relays = rememberingClient({ dialer, db, config, supervisor })
  return {
    config,
    log,
    metrics,
    supervisor,
    shares,
    db,
    cluster,
    queue,
    reserve,
    archive,
    search,
    signer,
    dialer,
    relays,
  }
}
