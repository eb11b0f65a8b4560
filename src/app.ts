import { collectDefaultMetrics } from 'prom-client'
import type { Abilities } from '../handlers/define.js'
import { feeds } from '../handlers/feeds/index.js'
import { jobs } from '../handlers/index.js'
import { search } from '../handlers/search.js'
import { unwatch } from '../handlers/unwatch.js'
import type { Environment } from './config/environment.js'
import type { Config } from './config/schema.js'
import { type Context, createContext } from './context.js'
import { withoutUnlisted } from './net/unlisted.js'
import { RESULT_KIND_OFFSET } from './nostr/job-reply.js'
import { type Counts, ONCE } from './runtime/component.js'
import { Cycles } from './runtime/cycles.js'
import type { Logger } from './runtime/log.js'
import { Manager } from './runtime/manager.js'
import { VERSION } from './runtime/package.js'
import { Problem } from './runtime/problem.js'
import { abortable } from './runtime/signals.js'
import { Alerts } from './services/admin/alerts.js'
import { LOOPS, Switchboard } from './services/admin/switchboard.js'
import { Api } from './services/api/api.js'
import { Assertions } from './services/assertions/assertions.js'
import { Backups } from './services/backup/backups.js'
import { StandingBackups } from './services/backup/standing/standing-backups.js'
import { ConsensusAnswers } from './services/consensus/answers.js'
import { Consensus } from './services/consensus/consensus.js'
import { ContinuousDataset } from './services/dataset/continuous.js'
import { Dvm } from './services/dvm/dvm.js'
import { Finder } from './services/finder/finder.js'
import { Initializer } from './services/initializer/initializer.js'
import { Monitor } from './services/monitor/monitor.js'
import { Privacy } from './services/privacy/privacy.js'
import { AuthorsRequests } from './services/privacy/requests.js'
import { Publisher } from './services/publisher/publisher.js'
import { Rank } from './services/rank/rank.js'
import { OwnRelay } from './services/relay/relay.js'
import { planRelays } from './services/relay-plan/plan.js'
import { Restores } from './services/restore/restores.js'
import { Indexer } from './services/search/indexer.js'
import { Bunker } from './services/signer/bunker.js'
import { LocalKey } from './services/signer/local-key.js'
import { serviceKey } from './services/signer/service-keys.js'
import { SignerSlot } from './services/signer/signer-slot.js'
import { Synchronizer } from './services/synchronizer/synchronizer.js'
import type { HealthReport } from './shapes/bot-status.js'
import { ExternalDatabase } from './store/connection/external-database.js'
import { EmbeddedDatabase } from './store/embedded/embedded-database.js'
import { dropIndex } from './store/search/segments.js'

export interface App {
  context: Context
  synchronizer: Synchronizer
  backups: Backups
  /** Starts the bot, or `only` these services, and gives its HTTP address if it has one. */
  start(only: string[] | undefined, signal: AbortSignal): Promise<string | undefined>
  /** One cycle of a service. */
  run(service: string, signal: AbortSignal): Promise<Counts>
  /** Opens the database alone, and changes nothing in it. */
  openDatabase(): Promise<unknown>
  /** Brings the open database up to date. */
  migrate(): Promise<unknown>
  /** Opens the database for storing events, with no signer. */
  openArchive(): Promise<void>
  /** Opens the database and the signer, and enables the named services without their background work. */
  borrow(...services: string[]): Promise<void>
  close(): Promise<void>
}

/** Builds and wires every part. Nothing runs, listens or dials until one of the App's methods is called. */
export async function createApp(settings: { config: Config; environment: Environment; log: Logger }): Promise<App> {
  const { config, environment, log } = settings
  const signer = new SignerSlot()
  const context = createContext(config, log, signer)
  const { db, metrics, supervisor } = context
  collectDefaultMetrics({ register: metrics })
  const manager = new Manager(log, new Cycles(log, metrics), supervisor)
  let isServing = false
  const health = (): HealthReport => {
    const components = withoutUnlisted(config, manager.statuses())
    const isWell = isServing && Object.values(components).every(({ status }) => status !== 'degraded')
    return { status: isWell ? 'ok' : 'degraded', version: VERSION, pubkey: signer.current?.pubkey ?? null, components }
  }

  const monitor = new Monitor(context)
  const synchronizer = new Synchronizer(context)
  const publisher = new Publisher(context)
  const backups = new Backups(context, synchronizer)
  const plan: Abilities['plan'] = (authors, query, search) => planRelays(context, authors, query, search)
  const restores = new Restores(context)
  const standing: StandingBackups = new StandingBackups(
    { context, synchronizer },
    { write: (...letter) => dvm.letters.write(...letter) },
  )
  const answers = new ConsensusAnswers(context)
  const switchboard = new Switchboard(context, manager)
  const abilities: Abilities = {
    config,
    db,
    archive: context.archive,
    search: context.search,
    monitor,
    synchronizer,
    answers,
    backups,
    plan,
    restores,
    standing,
    health,
    switchService: (name, isOn) => switchboard.switchEverywhere(name, isOn),
    ownRelayUrl: () => (config.http.public_url ?? api.url)?.replace(/^http/, 'ws') ?? null,
  }
  const dvm = new Dvm(context, {
    jobs,
    messageJobs: config.search.enabled ? [search, unwatch] : [unwatch],
    feeds,
    keyNamed: (name) => serviceKey(context, name),
    abilities,
    sender: publisher,
    checker: monitor,
    walletUrl: environment.walletUrl,
  })
  const requests = new AuthorsRequests(context, {
    otherwise: (event) => dvm.accept(event),
    ownUrls: () => [config.http.public_url, api.url].flatMap((url) => url?.replace(/^http/, 'ws') ?? []),
  })
  const relay = new OwnRelay(
    context,
    (event) => requests.accept(event),
    (client, ids, authors) => synchronizer.want(client, ids, authors),
  )
  const api: Api = new Api(context, {
    answers,
    backups,
    plan,
    jobs,
    relay,
    health: () => ({ ready: isServing && context.cluster.health().status === 'ok', body: health() }),
  })

  const needs = ['queue', 'signer']
  const resultKinds = jobs.map(({ kind }) => kind + RESULT_KIND_OFFSET)
  await manager.add('local-key', new LocalKey(signer, config.data_dir, environment.privateKey), { slot: 'signer' })
  await manager.add('bunker', new Bunker(signer, context, environment.bunkerUrl, resultKinds), { slot: 'signer' })
  await manager.add('embedded-database', new EmbeddedDatabase(db, config, log, supervisor), { slot: 'database' })
  await manager.add('external-database', new ExternalDatabase(db, config, log), { slot: 'database' })
  await manager.add('initializer', new Initializer(context), { needs: ['database'] })
  await manager.add('cluster', context.cluster, { needs: ['initializer'] })
  await manager.add('queue', context.queue, { needs: ['cluster'] })
  await manager.add('storage', context.archive, { needs: ['cluster'] })
  await manager.add('dataset', new ContinuousDataset(context, environment.aws), { needs: ['cluster'] })
  await manager.add('privacy', new Privacy(context), { needs: ['cluster'] })
  await manager.add('search', new Indexer(context), { needs: ['cluster'] })
  await manager.add('switchboard', switchboard, { needs })
  await manager.add('publisher', publisher, { needs })
  await manager.add('finder', new Finder(context), { needs })
  await manager.add('monitor', monitor, { needs })
  await manager.add('synchronizer', synchronizer, { needs })
  await manager.add('rank', new Rank(context, synchronizer), { needs })
  await manager.add('consensus', new Consensus(context, () => health().components.dvm?.relays), { needs })
  // Its name is a field of /health, which programs read.
  await manager.add('errands', backups, { needs })
  await manager.add('assertions', new Assertions(context, () => serviceKey(context, 'rank')), { needs })
  await manager.add('restores', restores, { needs })
  await manager.add('standing-backups', standing, { needs })
  await manager.add('dvm', dvm, { needs: [...needs, 'publisher'] })
  await manager.add('alerts', new Alerts(context, () => manager.statuses(), dvm.letters), { needs })
  await manager.add('relay', relay, { needs })
  await manager.add('api', api)

  const openDatabase = (): Promise<unknown> =>
    manager.enable(config.database.url ? 'external-database' : 'embedded-database', ONCE)
  const migrate = (): Promise<unknown> => manager.enable('initializer', ONCE)

  const openArchive = async (): Promise<void> => {
    await openDatabase()
    for (const name of ['initializer', 'cluster', 'storage']) await manager.enable(name, ONCE)
  }

  const borrow = async (...services: string[]): Promise<void> => {
    await manager.enable(environment.bunkerUrl ? 'bunker' : 'local-key', ONCE)
    await openDatabase()
    for (const name of ['initializer', 'cluster', 'queue', ...services]) await manager.enable(name, ONCE)
  }

  const start = async (only: string[] | undefined, signal: AbortSignal): Promise<string | undefined> => {
    const takesJobs = config.dvm.enabled && (only?.includes('dvm') ?? true)
    const [priced] = Object.entries(config.dvm.prices).find(([, price]) => price > 0) ?? []
    if (takesJobs && priced && !environment.walletUrl) {
      throw new Problem('invalid', `dvm.prices.${priced}: a price needs a wallet; set NWC_URL`)
    }
    // First, so that a port in use is refused before anything is touched. A worker beside a whole bot needs no port.
    await manager.enable('api').catch((error) => {
      if (!only || only.includes('api') || only.includes('relay')) throw error
      log.warn({ err: error }, 'running without an HTTP port')
    })
    await borrow()
    signal.throwIfAborted()
    await manager.runOnce('initializer', signal)
    await manager.enable('publisher')
    await manager.enable('dataset')
    await manager.enable('storage')
    await manager.enable('privacy')
    if (config.search.enabled) await manager.enable('search')
    else await dropIndex(db.sql)
    switchboard.allowed = only ?? LOOPS
    for (const loop of LOOPS) await switchboard.set(loop, config[loop].enabled)
    await manager.enable('switchboard')
    await manager.enable('errands')
    await manager.enable('assertions')
    if (takesJobs) for (const name of ['restores', 'dvm', 'standing-backups']) await manager.enable(name)
    await manager.enable('relay')
    await manager.enable('alerts')
    isServing = true
    return api.url
  }

  const run = async (service: string, signal: AbortSignal): Promise<Counts> => {
    // The rank fetches lists through the synchronizer.
    await borrow('publisher', ...(service === 'rank' ? ['synchronizer'] : []), service)
    if (service !== 'initializer') await manager.runOnce('initializer', signal)
    const counts = await abortable(manager.runOnce(service, signal), signal)
    if (service === 'monitor') await publisher.flush(signal)
    return counts
  }

  const close = (): Promise<void> => {
    isServing = false
    // A command that never enabled it may still have set it rolling.
    void context.archive.disable()
    return manager.close(db.overdue)
  }
  return { context, synchronizer, backups, start, run, openDatabase, migrate, openArchive, borrow, close }
}
