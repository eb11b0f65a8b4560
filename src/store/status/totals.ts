import type { Sql } from '../database.js'

interface Totals {
  relays: { known: number; online: number; offline: number }
  monitors: number
  unsent: number
}

/** The counts for the status page that no service keeps itself. */
export async function selectTotals(sql: Sql): Promise<Totals> {
  const [totals] = await sql<[Totals]>`
    select (select count(*) from monitors) as monitors, (select count(*) from outbox) as unsent, json_build_object(
      'known', count(*), 'online', count(*) filter (where online), 'offline', count(*) filter (where not online)
    ) as relays
    from relays where not alias`
  return totals
}
