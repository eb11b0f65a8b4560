// Which long jobs give their workers to others. They start again later, and what they have archived stays.
import { type JobTask, POOLS, type Pool, SLOW_POOL, SYNCS_FOR_A_CUSTOMER } from './tasks.js'

/** A job is left alone for this long if it is slow, and if it is not. */
const SPELL_MS = { slow: 3000, brisk: 60_000 }
/** Among those that have given way, each spell is this many times the last, so that every job comes to its end. */
const GROWTH = 4
/** A job that has told of no progress in this long is waiting for its relay. */
const QUIET_MS = 2000

export interface RunningSync {
  customer: string
  pool: Pool
  startedAt: number
  /** When it last told of progress. */
  movedAt: number
  /** How often it has given way before. */
  times: number
}

/**
 * Of a pool's running jobs, those that are to give way now, given how many wait for it. A slow one does so as soon as
 * its pool is full, so that the next customer finds a worker at once.
 */
export function whoGivesWay<Sync extends RunningSync>(
  pool: Pool,
  running: Sync[],
  waiting: number,
  at: number,
): Sync[] {
  if (running.length < POOLS[pool].workers) return []
  const hasRun = (sync: Sync, ms: number): boolean => at - sync.startedAt >= ms
  const byQuiet = running.toSorted((a, b) => a.movedAt - b.movedAt)
  if (pool === SLOW_POOL) {
    return byQuiet.filter((sync) => hasRun(sync, SPELL_MS.brisk * GROWTH ** (sync.times - 1))).slice(0, waiting)
  }
  const isSlow = (sync: Sync): boolean => at - sync.movedAt >= QUIET_MS && hasRun(sync, SPELL_MS.slow)
  return byQuiet.filter((sync) => isSlow(sync) || (waiting > 0 && hasRun(sync, SPELL_MS.brisk))).slice(0, waiting + 1)
}

/** The long jobs that run in this process. */
export class Syncs {
  private readonly running = new Map<JobTask, RunningSync & { progress?: string; givingWay: AbortController }>()

  /** False if the customer has too many running. */
  begin(task: JobTask, customer: string, pool: Pool, givingWay: AbortController): boolean {
    if ([...this.running.values()].filter((sync) => sync.customer === customer).length >= SYNCS_FOR_A_CUSTOMER)
      return false
    const startedAt = performance.now()
    this.running.set(task, {
      customer,
      pool,
      startedAt,
      movedAt: startedAt,
      times: task.gaveWay?.times ?? 0,
      givingWay,
    })
    return true
  }

  noteProgress(task: JobTask, progress: string): void {
    const sync = this.running.get(task)
    if (sync && sync.progress !== progress) Object.assign(sync, { progress, movedAt: performance.now() })
  }

  end(task: JobTask): void {
    this.running.delete(task)
  }

  makeWay(waiting: (pool: Pool) => number): void {
    const all = [...this.running.values()].filter(({ givingWay }) => !givingWay.signal.aborted)
    for (const pool of new Set(all.map((sync) => sync.pool))) {
      const own = all.filter((sync) => sync.pool === pool)
      for (const { givingWay } of whoGivesWay(pool, own, waiting(pool), performance.now())) givingWay.abort()
    }
  }
}
