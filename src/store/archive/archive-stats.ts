import type { Sql } from '../database.js'

export interface ArchiveTotals {
  events: number
  /** Those on which at least one event was seen. */
  relays: number
  /** The whole database on disk. */
  bytes: number
}

/** From running totals: it costs the same for an archive of any size. */
export async function archiveTotals(sql: Sql): Promise<ArchiveTotals> {
  const [totals] = await sql<[ArchiveTotals]>`
    select (select coalesce(sum(added - removed), 0)::bigint from archive_growth) as events,
      (select count(*) from archive_relays where events > 0) as relays,
      pg_database_size(current_database()) as bytes`
  return totals
}

/** The number of archived events at the end of each hour from `since` in which it changed, oldest first. */
export async function archiveGrowth(sql: Sql, since: number): Promise<{ at: number; events: number }[]> {
  const rows = await sql<{ at: number; events: number }[]>`
    select * from (
      select hour as at, (sum(added - removed) over (order by hour))::bigint as events from archive_growth
    ) totals where at + 3600 > ${since} order by at`
  return [...rows]
}
