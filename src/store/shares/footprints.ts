// What jobs have left in the database. It is summed now and then, since counters would make all of a customer's jobs
// wait for one row.
import type { Footprint } from '../../shares/room.js'
import type { Sql } from '../database.js'
import { KEEP_AT_LEAST_SECONDS } from '../jobs/jobs.js'

/** Their files count as the jobs' reserve, and not against the room of the archive. */
export const JOB_TABLES = [
  'jobs',
  'own_events',
  'outbox',
  'restores',
  'restore_relays',
  'watches',
  'invoices',
  'regulars',
  'correspondents',
  'opened_messages',
  'letters',
  'archive_customers',
]

/** What a row takes with its indexes, besides its text. */
export const ROW_BYTES = { job: 500, event: 600, delivery: 300, watch: 300 }

/** Set aside for a job until it has its answer. */
export const ANSWER_BYTES = 4000

/** Customers beyond these have too little for it to matter. */
const MOST_CUSTOMERS = 5000

export interface Footprints {
  all: Footprint
  /** By hex key, the largest first. */
  customers: Map<string, Footprint>
  /** When the oldest answer that is kept was given, and the earliest time at which any may go. */
  oldestAt: number | null
  freesAt: number | null
}

export async function readFootprints(sql: Sql, most = MOST_CUSTOMERS): Promise<Footprints> {
  type Row = Footprint & { customer: string | null } & Pick<Footprints, 'oldestAt' | 'freesAt'>
  const rows = await sql<Row[]>`
    with parts (customer, answers, held, given_at, expires_at) as (
      select customer, ${ROW_BYTES.job}::bigint + pg_column_size(request) + coalesce(pg_column_size(answer), ${ANSWER_BYTES}),
        0::bigint,
        case when finished_ms is not null and not exists (select from watches where job = id) then received_ms / 1000 end,
        null::bigint
      from jobs
      union all select customer, ${ROW_BYTES.event} + pg_column_size(json), 0, null, expires_at from own_events where address = id
      union all select customer, ${ROW_BYTES.delivery}, 0, null, null from outbox join own_events using (address) where priority <= 0
      union all select customer, length(ids), 0, null, null from restores join jobs on id = job
      union all select customer, ${ROW_BYTES.watch}, 0, null, null from watches join jobs on id = job
      union all select pubkey, 0, bytes, null, keep_until from archive_customers where bytes > 0
    )
    select encode(customer, 'hex') as customer,
      coalesce(sum(answers), 0)::bigint as answers, coalesce(sum(held), 0)::bigint as held, min(given_at) as "oldestAt",
      least(min(given_at) + ${KEEP_AT_LEAST_SECONDS}, min(expires_at)) as "freesAt"
    from parts group by rollup (customer) order by grouping(customer) desc, sum(answers + held) desc limit ${most + 1}`
  const [{ answers, held, oldestAt, freesAt }, ...each] = rows as unknown as [Row, ...Row[]]
  const customers = new Map<string, Footprint>()
  for (const row of each) if (row.customer) customers.set(row.customer, { answers: row.answers, held: row.held })
  return { all: { answers, held }, customers, oldestAt, freesAt }
}
