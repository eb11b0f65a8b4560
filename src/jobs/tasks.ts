import type { Standing } from '../shares/standing.js'
import type { Sql } from '../store/database.js'
import type { WorkQueue } from '../store/queue/queue.js'
import type { Job, Notes } from './job.js'

export type Lane = Job['lane']

export interface JobTask {
  id: string
  priority: number
  /** What the job gave as `Later`. */
  later?: { soFar: unknown; progress: string }
  /** How often it has given its worker to another, and what it had noted by then. */
  gaveWay?: { times: number; notes: Notes }
}

/**
 * Jobs that one process runs at once. New keys have workers of their own, and so do the syncs that have given way.
 * A pool's name is that of its tasks in the queue.
 */
export const POOLS = {
  'job-quick': { lane: 'quick', workers: 16 },
  'job-quick-new': { lane: 'quick', workers: 4 },
  'job-check': { lane: 'check', workers: 64 },
  'job-check-new': { lane: 'check', workers: 32 },
  'job-sync': { lane: 'sync', workers: 16 },
  'job-sync-new': { lane: 'sync', workers: 12 },
  'job-sync-slow': { lane: 'sync', workers: 8 },
} satisfies Record<string, { lane: Lane; workers: number }>

export type Pool = keyof typeof POOLS

export const SLOW_POOL: Pool = 'job-sync-slow'

/** A sync may hold its worker for half an hour, so no customer gets them all. */
export const SYNCS_FOR_A_CUSTOMER = 4

/** The queue has no number for a lower one. */
export const LOWEST_PRIORITY = 2 ** 15 - 1

export function poolOf(lane: Lane, standing: Standing): Pool {
  return standing === 'new' ? `job-${lane}-new` : `job-${lane}`
}

/** A long job is validated and priced among the checks, so that a mistake in it is answered without a wait. */
export const firstLane = ({ lane }: Pick<Job, 'lane'>): Lane => (lane === 'sync' ? 'check' : lane)

export function queueJob(queue: WorkQueue, sql: Sql, pool: Pool, task: JobTask, runAt?: number): Promise<void> {
  return queue.add(sql, pool, task, { priority: task.priority, runAt })
}
