import type postgres from 'postgres'
import { HOUR, now } from '../../runtime/clock.js'
import type { Standing } from '../../shares/standing.js'
import type { Sql } from '../database.js'
import { rankOf } from '../people/rank.js'

/** A payment is sought among so many of a customer's newest jobs. An hour later they are a regular anyway. */
const NEWEST_JOBS = 20

/** The one definition of a customer's Standing, but for admins, whom only the config knows. `customer` is a bytea. */
export function standingOf(sql: Sql, customer: postgres.Fragment): postgres.Fragment {
  const servedAt = sql`(
    select received_ms from jobs j where j.customer = ${customer} and state = 'done' order by received_ms limit 1)`
  const hasPaid = sql`exists (
    select from (select id from jobs j where j.customer = ${customer} order by received_ms desc limit ${NEWEST_JOBS}) j
    where exists (select from payments where job = j.id offset 0))`
  const isNoted = sql`exists (select from regulars r where r.pubkey = ${customer} offset 0)`
  return sql`case
    when ${isNoted} or ${rankOf(sql, customer)} > 0 or ${servedAt} < ${(now() - HOUR) * 1000} or ${hasPaid} then 'regular'
    when ${servedAt} is not null then 'returning'
    else 'new' end`
}

/** In the order of `customers`, which are hex keys. */
export async function standings(sql: Sql, customers: string[]): Promise<Standing[]> {
  const rows = await sql<{ standing: Standing }[]>`
    select ${standingOf(sql, sql`decode(asked, 'hex')`)} as standing
    from unnest(${customers}::text[]) with ordinality as given (asked, place) order by place`
  return rows.map(({ standing }) => standing)
}
