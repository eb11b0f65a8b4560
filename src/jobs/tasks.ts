import type { Sql } from '../store/database.js'
import type { WorkQueue } from '../store/queue/queue.js'
import type { Job } from './job.js'

export type Lane = Job['lane']

export interface JobTask {
  id: string
  priority: number
  /** What the job gave as `Later`. */
  later?: { soFar: unknown; progress: string }
}

/** Jobs that one process runs at once. */
export const LANE_WORKERS: Record<Lane, number> = { quick: 16, check: 64, sync: 8 }
/** A sync may hold its worker for half an hour, so no customer gets them all. */
export const SYNCS_FOR_A_CUSTOMER = 4

export const taskName = (lane: Lane): string => `job-${lane}`

/** A long job is validated and priced among the checks, so that a mistake in it is answered without a wait. */
export const firstLane = ({ lane }: Pick<Job, 'lane'>): Lane => (lane === 'sync' ? 'check' : lane)

export function queueJob(queue: WorkQueue, sql: Sql, lane: Lane, task: JobTask, runAt?: number): Promise<void> {
  return queue.add(sql, taskName(lane), task, { priority: task.priority, runAt })
}
