import { once } from 'node:events'
import { Worker } from 'node:worker_threads'
import { Gauge } from 'prom-client'
import type { Context } from '../../context.js'
import { FOLLOW_LIST, PROFILE, RELAY_LIST } from '../../nostr/relay-list.js'
import type { Background } from '../../runtime/background.js'
import { MINUTE, now } from '../../runtime/clock.js'
import {
  type Component,
  type Counts,
  type Cyclic,
  degradedBy,
  type Enabling,
  type Health,
  ONCE,
  type ReportsHealth,
} from '../../runtime/component.js'
import { AT_ONCE, type Next } from '../../runtime/loop.js'
import { packagePath } from '../../runtime/package.js'
import { archiveHead } from '../../store/archive/arrivals.js'
import { ARCHIVED_CHANNEL } from '../../store/archive/events.js'
import { writeState } from '../../store/cluster/service-state.js'
import { countNewLists } from '../../store/people/follows.js'
import { type Computation, forgetRank, hasRank, lastComputation, RANKED_CHANNEL } from '../../store/people/rank.js'
import { RELAY_CHECKED } from '../../store/relays/checks.js'
import type { RankCounts, RankOrder } from './computation.js'
import { Seeds } from './seeds.js'
import { type ListReader, Visits } from './visits.js'

const LOOK_MS = 1000
/** Between two computations pass at least this many times what the first took. */
const REST_FACTOR = 3
/** Shares that must have changed for a computation ahead of its time. */
const NEWS = { lists: 0.01, seeds: 0.05 }
/** Of `max_size`: what the tables of people may take, and their follow lists before no more are fetched. */
const SHARES = { tables: 0.1, lists: 0.25 }
/** On disk, with indexes: a person's rows in those tables, a follow, and a usual list. */
const BYTES = { person: 1000, follow: 110, list: 11_000 }

/** Runs in a thread of its own, which ends with it and so gives its memory back. */
async function computeApart(url: string, order: RankOrder, signal: AbortSignal): Promise<RankCounts> {
  const worker = new Worker(packagePath('dist', 'src', 'services', 'rank', 'rank-thread.js'), {
    execArgv: [],
    workerData: { url, order },
    resourceLimits: { maxYoungGenerationSizeMb: 24, maxOldGenerationSizeMb: 768 },
  })
  try {
    const [counts] = await once(worker, 'message', { signal })
    return counts
  } finally {
    await worker.terminate()
  }
}

/** Keeps people's rank up with the follow lists in the archive, and fetches those that are lacking. */
export class Rank implements Component, Cyclic, ReportsHealth {
  readonly intervalSeconds: number
  private readonly seeds: Seeds
  private readonly visits: Visits
  private readonly people: Gauge
  private background?: Background
  /** People's follow lists that have arrived since the computation that saw up to `after`, counted up to `upTo`. */
  private arrived = { after: -1, upTo: 0, lists: 0 }

  constructor(
    private readonly context: Context,
    reader: ListReader,
  ) {
    this.intervalSeconds = context.config.rank.interval
    this.seeds = new Seeds(context)
    this.visits = new Visits(context, reader)
    const help = 'Keys that have a rank'
    this.people = new Gauge({ name: 'relaysonde_people_ranked', help, registers: [context.metrics] })
  }

  async enable({ argument, first }: Enabling): Promise<void> {
    const { config, db, supervisor } = this.context
    if (first && !config.rank.enabled) await forgetRank(db.sql)
    if (argument === ONCE) return
    this.background = supervisor.begin('rank')
    this.background.loop({
      name: 'ranking anew',
      everyMs: MINUTE * 1000,
      firstAfterMs: LOOK_MS,
      restMs: LOOK_MS,
      wakeOn: [ARCHIVED_CHANNEL, RELAY_CHECKED],
      step: (signal) => this.followNews(signal),
    })
    this.background.loop({
      name: "seeking people's lists",
      everyMs: (MINUTE / 2) * 1000,
      wakeOn: [RANKED_CHANNEL],
      step: async (signal) => ((await this.visit(signal)).people > 0 ? AT_ONCE : undefined),
    })
  }

  async disable(deadline?: AbortSignal): Promise<void> {
    await this.background?.stop(deadline)
  }

  health(): Health {
    return degradedBy(this.seeds.trouble)
  }

  /** Every process has cycles, and a restart begins one, so it computes only if no other has lately. */
  async cycle(signal: AbortSignal): Promise<Counts> {
    const { sql } = this.context.db
    const last = await lastComputation(sql)
    const isRecent = last && now() - last.at < 0.9 * this.intervalSeconds && (await hasRank(sql))
    if (isRecent) this.people.set(last.people)
    return isRecent ? { people: last.people } : { ...(await this.compute(signal)) }
  }

  /** Goes outward from the seeds until no more follow lists come. */
  async runOnce(signal: AbortSignal): Promise<Counts> {
    for (let fetched = 0; ; ) {
      const counts = await this.compute(signal)
      const before = fetched
      for (let visit = await this.visit(signal); visit.people > 0; visit = await this.visit(signal))
        fetched += visit.lists
      if (fetched === before) return { ...counts, fetched }
    }
  }

  /** While the graph is still being found, an interval would be a long wait for each step outward. */
  private async followNews(signal: AbortSignal): Promise<Next | undefined> {
    const last = await lastComputation(this.context.db.sql)
    const seeds = new Set(await this.seeds.current(signal))
    if (last) {
      const same = last.seeds.filter((seed) => seeds.has(seed)).length
      const hasNewSeeds = seeds.size + last.seeds.length - 2 * same > NEWS.seeds * last.seeds.length
      if (!hasNewSeeds && (await this.listsSince(last)) <= NEWS.lists * last.lists) return undefined
      const restMs = last.at * 1000 + REST_FACTOR * last.tookMs - Date.now()
      if (restMs > 0) return { waitMs: restMs }
    }
    if (seeds.size === 0) return undefined
    const counts = await this.compute(signal)
    if (counts) this.context.log.info({ component: 'rank', counts }, 'ranked people')
    // Lists may have come meanwhile, or another process is at it.
    return AT_ONCE
  }

  private async listsSince({ head }: Computation): Promise<number> {
    const { sql } = this.context.db
    const before = this.arrived.after === head ? this.arrived : { after: head, upTo: head, lists: 0 }
    const upTo = Math.max(before.upTo, await archiveHead(sql))
    this.arrived = { after: head, upTo, lists: before.lists + (await countNewLists(sql, before.upTo, upTo)) }
    return this.arrived.lists
  }

  /** Undefined if another process is at it. With no seeds, as while every relay seems down, the last rank stands. */
  private compute(parent: AbortSignal): Promise<(RankCounts & { seeds: number }) | undefined> {
    const { cluster, config, db } = this.context
    return cluster.withLease('rank', parent, async (signal) => {
      const startedAt = performance.now()
      const seeds = await this.seeds.current(signal)
      if (seeds.length === 0) return { seeds: 0, people: 0, lists: 0, follows: 0, changes: 0 }
      const head = await archiveHead(db.sql)
      const most = Math.floor(((config.storage.max_size ?? Number.MAX_SAFE_INTEGER) * SHARES.tables) / BYTES.person)
      const counts = await computeApart(db.url, { seeds, most }, signal)
      const done: Computation = { ...counts, seeds, head, at: now(), tookMs: Math.round(performance.now() - startedAt) }
      await writeState(db.sql, 'rank', 'last', done)
      this.arrived.after = -1
      this.people.set(counts.people)
      return { seeds: seeds.length, ...counts }
    })
  }

  private async visit(parent: AbortSignal): Promise<{ people: number; lists: number }> {
    const { cluster, db } = this.context
    const none = { people: 0, lists: 0 }
    if (!(await hasRank(db.sql))) return none
    const wants = { kinds: await this.wantedKinds(), hints: this.seeds.hints }
    return (await cluster.withLease('people lists', parent, (signal) => this.visits.next(wants, signal))) ?? none
  }

  /** An operator who names seeds wants their lists. Otherwise they are fetched only where the loop would store them. */
  private async wantedKinds(): Promise<number[]> {
    const { config, db } = this.context
    const { enabled, filter } = config.synchronizer
    const isStored = (kind: number): boolean => enabled && !filter.authors && (filter.kinds?.includes(kind) ?? true)
    const last = await lastComputation(db.sql)
    const bytes = last ? last.follows * BYTES.follow + (await this.listsSince(last)) * BYTES.list : 0
    const hasRoom = bytes < SHARES.lists * (config.storage.max_size ?? Number.POSITIVE_INFINITY)
    return [PROFILE, RELAY_LIST, ...(hasRoom ? [FOLLOW_LIST] : [])].filter(
      (kind) => config.rank.seeds.length > 0 || isStored(kind),
    )
  }
}
