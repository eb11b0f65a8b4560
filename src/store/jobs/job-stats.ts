import { readOrder } from '../../nostr/job-request.js'
import { DAY, now } from '../../runtime/clock.js'
import { plainText } from '../../runtime/text.js'
import type { Sql } from '../database.js'
import type { StoredJob } from './jobs.js'

export interface PublicJob {
  id: string
  name: string
  state: StoredJob['state']
  inputs: string[]
  receivedAt: number
  /** From arrival to answer; null while it runs. */
  durationMs: number | null
}

/** The newest jobs that were sent in clear, but for the operator's own. */
export async function recentPublicJobs(sql: Sql, limit: number): Promise<PublicJob[]> {
  const rows = await sql<(Omit<PublicJob, 'inputs'> & { request: string })[]>`
    select encode(id, 'hex') as id, name, state, request, received_ms / 1000 as "receivedAt",
      finished_ms - received_ms as "durationMs"
    from jobs where not is_encrypted and name <> 'admin' order by received_ms desc limit ${limit}`
  return rows.map(({ request, ...job }) => ({
    ...job,
    inputs: readOrder(JSON.parse(request).tags)
      .inputs.slice(0, 10)
      .map(({ value }) => plainText(value, 120)),
  }))
}

/** Time from arrival to result, for each step of time that had results. It looks at the newest 20,000 jobs at most. */
export function jobLatency(
  sql: Sql,
  since: number,
  stepSeconds: number,
): Promise<{ at: number; jobs: number; medianMs: number; p95Ms: number }[]> {
  return sql`
    select received_ms / 1000 / ${stepSeconds}::int * ${stepSeconds}::int as at, count(*) as jobs,
      percentile_disc(0.5) within group (order by ms) as "medianMs",
      percentile_disc(0.95) within group (order by ms) as "p95Ms"
    from (
      select received_ms, finished_ms - received_ms as ms from jobs
      where received_ms >= ${since * 1000} and state = 'done' order by received_ms desc limit 20000
    ) recent group by 1 order by 1`
}

/** The last day's jobs by state. */
export async function jobCounts(sql: Sql): Promise<Partial<Record<StoredJob['state'], number>>> {
  const rows = await sql<{ state: string; count: number }[]>`
    select state, count(*) from jobs where received_ms >= ${(now() - DAY) * 1000} group by state`
  return Object.fromEntries(rows.map(({ state, count }) => [state, count]))
}
