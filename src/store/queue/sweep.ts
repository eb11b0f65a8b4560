// What graphile-worker leaves to its user. It is done through the library's view and functions, with one exception.
import type { Sql } from '../database.js'

/** A pool's id, under which its tasks are locked, begins with that of its process. */
export const poolId = (process: string, unique: string): string => `${process} ${unique}`

/** Frees the tasks of dead processes, which graphile-worker would keep locked for four hours. */
export async function unlockTasksOfTheDead(sql: Sql): Promise<void> {
  await sql`
    select graphile_worker.force_unlock_workers(array_agg(distinct locked_by)) from graphile_worker.jobs
    where locked_by is not null and split_part(locked_by, ' ', 1) not in (select id::text from processes)
    having count(*) > 0`
}

/**
 * Frees the tasks of a living process whose start or end a cut connection lost. The library can only free all tasks of
 * a pool, those that run too, so this writes to its private table. That is why package.json pins its exact version,
 * and a test compares the table with what this expects.
 */
export async function unlockLostTasks(
  sql: Sql,
  { process, pools, running }: { process: string; pools: string[]; running: string[] },
): Promise<void> {
  await sql`
    update graphile_worker._private_jobs set locked_at = null, locked_by = null
    where split_part(locked_by, ' ', 1) = ${process} and id <> all(${running}::bigint[])
      and locked_at < now() - case when locked_by = any(${pools}::text[]) then 5 else 1 end * interval '1 second'`
}

export interface Depth {
  task: string
  count: number
  /** Those that a worker could start now. */
  due: number
  /** How long the oldest of those has waited. */
  waitedSeconds: number
}

/** Drops the tasks that have used up their attempts, and counts the others. */
export async function takeStock(sql: Sql): Promise<Depth[]> {
  const rows = await sql<(Depth & { spent: string[] | null })[]>`
    select task_identifier as task, count(*),
      count(*) filter (where locked_by is null and attempts < max_attempts and run_at <= now()) as due,
      coalesce(extract(epoch from now() - min(run_at) filter (where locked_by is null and run_at <= now())), 0)::integer
        as "waitedSeconds",
      array_agg(id::text) filter (where locked_by is null and attempts >= max_attempts) as spent
    from graphile_worker.jobs group by 1`
  const spent = rows.flatMap((row) => row.spent ?? [])
  if (spent.length > 0) await sql`select 1 from graphile_worker.complete_jobs(${spent}::bigint[])`
  return rows
}
