import { randomUUID } from 'node:crypto'
import { EventEmitter } from 'node:events'
import { Logger as QueueLogger, runMigrations, runTaskList, type Task, type WorkerPool } from 'graphile-worker'
import type pg from 'pg'
import { Gauge, type Registry } from 'prom-client'
import { backoff, pause, within } from '../../runtime/clock.js'
import type { Component } from '../../runtime/component.js'
import type { Logger } from '../../runtime/log.js'
import { abortable, sharedController, withSignal } from '../../runtime/signals.js'
import { type Database, isOutage, type Sql } from '../database.js'
import type { Cluster } from './cluster.js'
import { openPool, withoutListener } from './queue-pool.js'

const SWEEP_MS = 1000
const STOP_MS = 2500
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

export interface Workers {
  stop(): Promise<void>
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
  private readonly pools = new Map<WorkerPool, string>()
  private readonly depth: Gauge<'task'>
  /** When the latest sweep that the database answered began. */
  private sweptAt = 0
  private running?: { controller: AbortController; loop: Promise<void>; connections: pg.Pool; unlisten(): void }

  constructor(
    private readonly db: Database,
    private readonly cluster: Cluster,
    private readonly log: Logger,
    metrics: Registry,
  ) {
    const help = 'Tasks in the work queue, waiting or running'
    this.depth = new Gauge({ name: 'relaysonde_queue_tasks', help, labelNames: ['task'], registers: [metrics] })
  }

  async enable(): Promise<void> {
    const { db, log } = this
    const unlisten = await db.listen('jobs:insert', (payload) => {
      const count = Number(/"count":(\d+)/.exec(payload)?.[1] ?? 1)
      for (const pool of this.pools.keys()) if (pool._active) pool.nudge(count)
    })
    const connections = openPool(db.url, (err) => log.debug({ err }, 'a queue connection broke'), db.newSocket)
    const controller = new AbortController()
    this.running = { controller, connections, unlisten, loop: this.keepSweeping(controller.signal) }
  }

  async disable(): Promise<void> {
    const { running } = this
    if (!running) return
    this.running = undefined
    running.controller.abort()
    running.unlisten()
    await Promise.all([running.loop, within(250, running.connections.end())])
  }

  /** Queues a task in the caller's transaction. */
  async add(sql: Sql, task: string, payload: object, options: TaskOptions = {}): Promise<void> {
    await sql`
      select 1 from graphile_worker.add_job(
        ${task}, ${JSON.stringify(payload)}::text::json,
        job_key => ${options.key ?? null}, run_at => to_timestamp(${options.runAt ?? null}),
        priority => ${options.priority ?? 0}, job_key_mode => ${options.keepPlace ? 'preserve_run_at' : 'replace'})`
  }

  /** How many tasks of this name wait or run, in all processes. */
  async size(task: string): Promise<number> {
    const [row] = await this.db.sql<[{ count: number }]>`
      select count(*) from graphile_worker.jobs where task_identifier = ${task}`
    return row.count
  }

  /** Each call has workers of its own, so that one kind of work never waits for another. */
  work<T>(work: Work<T>): Workers {
    const controller = sharedController()
    const { signal } = controller
    const loop = (async (): Promise<void> => {
      for (; !signal.aborted; await pause(1000, signal)) {
        await this.runWorkers(work, signal).catch((err) => this.log.warn({ err, task: work.task }, 'workers stopped'))
      }
    })()
    return {
      stop: async () => {
        controller.abort()
        // With the database away, graphile-worker retries for minutes. What it leaves locked is swept up later.
        await within(STOP_MS, loop)
      },
    }
  }

  private async runWorkers<T>(work: Work<T>, stop: AbortSignal): Promise<void> {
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
        logger: new QueueLogger(() => (_level, message) => this.log.trace({ task: work.task }, message)),
        // When the database is away, the batched forms shut the pool down. The others end the process.
        preset: { worker: { completeJobBatchDelay: 10, failJobBatchDelay: 0 } },
      },
      { [work.task]: this.taskFor(work, closing.signal) },
      withoutListener(this.running.connections),
    )
    // Tasks are locked under this id, which tells the sweep whose they are.
    pool.id = `${this.cluster.id} ${randomUUID()}`
    const shutDown = (): void => {
      // The outcome arrives through `pool.promise`.
      if (!pool._shuttingDown) Promise.resolve(pool.gracefulShutdown()).catch(() => {})
    }
    // A pool remembers a failure of its first query for ever.
    events.once('worker:getJob:error', shutDown)
    for (const name of ['worker:getJob:empty', 'job:start']) {
      events.once(name, () => events.off('worker:getJob:error', shutDown))
    }
    stop.addEventListener('abort', shutDown)
    this.pools.set(pool, work.task)
    try {
      await pool.promise
    } finally {
      this.pools.delete(pool)
      stop.removeEventListener('abort', shutDown)
    }
  }

  private taskFor<T>({ task, run }: Work<T>, stop: AbortSignal): Task {
    return (payload, { job }) =>
      withSignal({ parents: [stop, this.cluster.signal] }, async (signal) => {
        this.runningTasks.add(job.id)
        try {
          await this.throughOutages(signal, () => run(payload as T, signal, job.attempts))
        } catch (err) {
          const place = { key: job.key ?? undefined, priority: job.priority, runAt: job.run_at.getTime() / 1000 }
          if (signal.aborted) return await this.add(this.db.sql, task, payload as object, place)
          this.log.warn({ err, task, attempt: job.attempts }, 'a task failed; it will be tried again')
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

  private async keepSweeping(stop: AbortSignal): Promise<void> {
    for (; !stop.aborted; await pause(SWEEP_MS, stop)) {
      await abortable(this.sweep(), stop).catch((err) => this.log.debug({ err }, 'the queue was not swept'))
    }
  }

  /**
   * Frees the tasks of dead processes, which graphile-worker would keep locked for four hours, and those of this
   * process whose start or end a cut connection lost. Its public functions cannot free single tasks.
   */
  private async sweep(): Promise<void> {
    const { sql } = this.db
    const startedAt = performance.now()
    const pools = [...this.pools.keys()].map(({ id }) => id)
    await sql`
      update graphile_worker._private_jobs set locked_at = null, locked_by = null
      where locked_by is not null and (
        split_part(locked_by, ' ', 1) not in (select id::text from processes)
        or (split_part(locked_by, ' ', 1) = ${this.cluster.id} and id <> all(${[...this.runningTasks]}::bigint[])
          and locked_at < now() - case when locked_by = any(${pools}::text[]) then 5 else 1 end * interval '1 second'))`
    this.sweptAt = startedAt
    await sql`delete from graphile_worker._private_jobs where attempts >= max_attempts and locked_by is null`
    const depths = await sql<{ task: string; count: number; due: number }[]>`
      select identifier as task, count(jobs.id), count(*) filter (where is_available and run_at <= now()) as due
      from graphile_worker._private_tasks tasks left join graphile_worker._private_jobs jobs on task_id = tasks.id
      group by 1`
    for (const { task, count, due } of depths) {
      this.depth.set({ task }, count)
      for (const [pool, name] of this.pools) if (name === task && due > 0 && pool._active) pool.nudge(due)
    }
  }
}
