import { randomUUID } from 'node:crypto'
import { EventEmitter } from 'node:events'
import { Logger as QueueLogger, runMigrations, runTaskList, type Task, type WorkerPool } from 'graphile-worker'
import type pg from 'pg'
import { Gauge, type Registry } from 'prom-client'
import type { Background } from '../../runtime/background.js'
import { backoff, pause } from '../../runtime/clock.js'
import type { Component } from '../../runtime/component.js'
import type { Logger } from '../../runtime/log.js'
import { abortable, finishBy, sharedController, withSignal } from '../../runtime/signals.js'
import type { Supervisor } from '../../runtime/supervisor.js'
import type { Cluster } from '../cluster/cluster.js'
import { type Database, isOutage, type Sql } from '../database.js'
import { openPool, withoutListener } from './queue-pool.js'
import { type Depth, poolId, takeStock, unlockLostTasks, unlockTasksOfTheDead } from './sweep.js'

const SWEEP_MS = 1000
/**
 * A notification does not say whose tasks they are, and each worker that is woken asks the database. So only a few of
 * each pool are, and each that finds a task wakes a few more.
 */
const WOKEN_AT_ONCE = 2
const RESTART_MS = 1000
/** So many outages in one attempt may be the task's own doing, and count against it. */
const OUTAGES_FORGIVEN = 10

export interface Work<T> {
  task: string
  /** Tasks that this process runs at once. */
  concurrency: number
  /**
   * May run more than once for a payload. When the signal aborts, stop and throw: the task is queued again at once.
   * After any other throw it is tried again with back-off, 25 times in all. `attempt` counts from 1. When the throw is
   * that the database was away, the same attempt is made again as soon as it is back.
   */
  run(payload: T, signal: AbortSignal, attempt: number): Promise<void>
}

export interface TaskOptions {
  /** A task with the same key that has not started is replaced. */
  key?: string
  /** The task that it replaces hands on its place in the queue. */
  keepPlace?: boolean
  /** Unix seconds; default now. */
  runAt?: number
  /** Lower runs first; default 0. */
  priority?: number
}

interface Parts {
  db: Database
  cluster: Cluster
  log: Logger
  metrics: Registry
  supervisor: Supervisor
}

/** Creates or upgrades graphile-worker's own schema. */
export async function migrateQueue(url: string): Promise<void> {
  // A broken connection also rejects the migration, which reports it.
  const pgPool = openPool(url, () => {})
  await runMigrations({ pgPool, logger: new QueueLogger(() => () => {}) }).finally(() => pgPool.end())
}

/** graphile-worker, and what it leaves to its user: taking over from a dead process, and restarting after an outage. */
export class WorkQueue implements Component {
  private readonly runningTasks = new Set<string>()
  /** With its task's name, a signal that aborts when it takes no more, and how many tasks may be waiting for it. */
  private readonly pools = new Map<WorkerPool, { task: string; closing: AbortSignal; unclaimed: number }>()
  private readonly taskNames = new Set<string>()
  private readonly depth: Gauge<'task'>
  /** When the latest sweep that the database answered began. */
  private sweptAt = 0
  private depths: Depth[] = []
  private running?: { background: Background; connections: pg.Pool; unlisten(): void }

  constructor(private readonly parts: Parts) {
    const help = 'Tasks in the work queue, waiting or running'
    this.depth = new Gauge({ name: 'relaysonde_queue_tasks', help, labelNames: ['task'], registers: [parts.metrics] })
  }

  async enable(): Promise<void> {
    const { db, log, supervisor } = this.parts
    const unlisten = await db.listen('jobs:insert', (payload) =>
      this.wakeWorkers(Number(/"count":(\d+)/.exec(payload)?.[1] ?? 1)),
    )
    // The query that was using it fails too, and is judged there.
    const connections = openPool(db.url, (err) => log.debug({ err }, 'a queue connection broke'), db.newSocket)
    const background = supervisor.begin('queue')
    this.running = { background, connections, unlisten }
    background.loop({ name: 'sweeping the queue', everyMs: SWEEP_MS, step: (stop) => abortable(this.sweep(), stop) })
  }

  async disable(deadline?: AbortSignal): Promise<void> {
    const { running } = this
    if (!running) return
    this.running = undefined
    running.unlisten()
    await Promise.all([running.background.stop(deadline), finishBy(deadline, running.connections.end())])
  }

  /** Queues a task in the caller's transaction. */
  async add(sql: Sql, task: string, payload: object, options: TaskOptions = {}): Promise<void> {
    await sql`
      select 1 from graphile_worker.add_job(
        ${task}, ${JSON.stringify(payload)}::text::json,
        job_key => ${options.key ?? null}, run_at => to_timestamp(${options.runAt ?? null}),
        priority => ${options.priority ?? 0}, job_key_mode => ${options.keepPlace ? 'preserve_run_at' : 'replace'})`
  }

  /** What waits under this name in all processes, as of about a second ago. */
  waiting(task: string): Pick<Depth, 'due' | 'waitedSeconds'> {
    return this.depths.find((depth) => depth.task === task) ?? { due: 0, waitedSeconds: 0 }
  }

  /** How many tasks of this name wait or run, in all processes. */
  async size(task: string): Promise<number> {
    const [row] = await this.parts.db.sql<[{ count: number }]>`
      select count(*) from graphile_worker.jobs where task_identifier = ${task}`
    return row.count
  }

  /**
   * Runs tasks until `background` stops. Each call has workers of its own, so that one kind of work never waits for
   * another. With the database away, graphile-worker takes minutes to stop: what it leaves locked is swept up later.
   */
  work<T>(background: Background, work: Work<T>): void {
    this.taskNames.add(work.task)
    const step = (stop: AbortSignal): Promise<void> => this.runWorkers(background, work, stop)
    background.loop({ name: `taking ${work.task} tasks`, everyMs: RESTART_MS, step, isStanding: true })
  }

  private wakeWorkers(count: number, only?: string): void {
    for (const [pool, state] of this.pools) {
      if (state.closing.aborted || (only ?? state.task) !== state.task) continue
      state.unclaimed = Math.max(state.unclaimed, count - WOKEN_AT_ONCE)
      pool.nudge(Math.min(count, WOKEN_AT_ONCE))
    }
  }

  private async runWorkers<T>(background: Background, work: Work<T>, stop: AbortSignal): Promise<void> {
    if (!this.running) throw new Error('the work queue is not enabled')
    const events = new EventEmitter()
    // A pool that could not record a task's end shuts itself down, and takes no task until its longest one has ended.
    const closing = sharedController()
    events.once('pool:gracefulShutdown', () => closing.abort(new Error('the workers are stopping')))
    const pool = runTaskList(
      {
        concurrency: work.concurrency,
        noHandleSignals: true,
        events,
        // New tasks are notified, and the sweep wakes workers for those that fall due, so idle workers need not poll.
        pollInterval: 60_000,
        logger: new QueueLogger(() => (_level, message) => this.parts.log.trace({ task: work.task }, message)),
        // When the database is away, the batched forms shut the pool down. The others end the process.
        preset: { worker: { completeJobBatchDelay: 10, failJobBatchDelay: 0 } },
      },
      { [work.task]: this.taskFor(background, work, closing.signal) },
      withoutListener(this.running.connections),
    )
    // Tasks are locked under this id, which tells the sweep whose they are.
    pool.id = poolId(this.parts.cluster.id, randomUUID())
    const shutDown = (): void => {
      // The outcome arrives through `pool.promise`.
      if (!closing.signal.aborted) Promise.resolve(pool.gracefulShutdown()).catch(() => {})
    }
    // A pool remembers a failure of its first query for ever.
    events.once('worker:getJob:error', shutDown)
    events.on('worker:getJob:error', ({ error }) => background.report(`taking ${work.task} tasks`, error))
    for (const name of ['worker:getJob:empty', 'job:start']) {
      events.once(name, () => events.off('worker:getJob:error', shutDown))
    }
    stop.addEventListener('abort', shutDown)
    const state = { task: work.task, closing: closing.signal, unclaimed: 0 }
    events.on('job:start', () => {
      if (state.unclaimed <= 0 || closing.signal.aborted) return
      state.unclaimed -= WOKEN_AT_ONCE
      pool.nudge(WOKEN_AT_ONCE)
    })
    this.pools.set(pool, state)
    try {
      await pool.promise
    } finally {
      this.pools.delete(pool)
      stop.removeEventListener('abort', shutDown)
    }
  }

  private taskFor<T>(background: Background, { task, run }: Work<T>, stop: AbortSignal): Task {
    return (payload, { job }) =>
      withSignal({ parents: [stop, this.parts.cluster.signal] }, async (signal) => {
        this.runningTasks.add(job.id)
        try {
          await this.throughOutages(signal, () => run(payload as T, signal, job.attempts))
        } catch (err) {
          const place = { key: job.key ?? undefined, priority: job.priority, runAt: job.run_at.getTime() / 1000 }
          if (signal.aborted) return await this.add(this.parts.db.sql, task, payload as object, place)
          background.report(`a ${task} task`, err)
          throw err
        } finally {
          this.runningTasks.delete(job.id)
        }
      })
  }

  private async throughOutages(signal: AbortSignal, run: () => Promise<void>): Promise<void> {
    for (let outages = 0; ; outages++) {
      signal.throwIfAborted()
      try {
        return await run()
      } catch (err) {
        if (!isOutage(err) || outages >= OUTAGES_FORGIVEN) throw err
        const failedAt = performance.now()
        await pause(backoff(outages, 250, 5000), signal)
        while (this.sweptAt < failedAt && !signal.aborted) await pause(100, signal)
      }
    }
  }

  private async sweep(): Promise<void> {
    const { db, cluster } = this.parts
    const startedAt = performance.now()
    await unlockTasksOfTheDead(db.sql)
    const pools = [...this.pools.keys()].map(({ id }) => id)
    await unlockLostTasks(db.sql, { process: cluster.id, pools, running: [...this.runningTasks] })
    this.sweptAt = startedAt
    this.depths = await takeStock(db.sql)
    for (const task of this.taskNames) this.depth.set({ task }, 0)
    for (const { task, count, due } of this.depths) {
      this.taskNames.add(task)
      this.depth.set({ task }, count)
      if (due > 0) this.wakeWorkers(due, task)
    }
  }
}
