import type postgres from 'postgres'
import { type Selection, selectionKey } from '../../nostr/selection.js'
import type { Span } from '../../nostr/spans.js'
import { now } from '../../runtime/clock.js'
import type { Gap } from '../../shapes/sync-report.js'
import type { Sql } from '../database.js'

/** Jobs can name any filter, so only the latest are remembered. */
const MAX_FILTERS = 20

export interface StoredGap extends Gap {
  attempts: number
  retryAt: number
}

export interface Coverage {
  covered: Span[]
  gaps: StoredGap[]
}

export interface FilterCoverage extends Coverage {
  filter: Selection
  /** Those of the covered seconds that an earlier version recorded, on one empty page alone. */
  unconfirmed?: Span[]
}

/** What is known of a relay under each filter that it was synced with. */
export async function coverageOf(sql: Sql, relayId: number, key?: string): Promise<FilterCoverage[]> {
  const rows = await sql<FilterCoverage[]>`
    select filter,
      (select coalesce(json_agg(json_build_object('since', lower(span), 'until', upper(span) - 1) order by span), '[]')
        from unnest(covered) span) as covered,
      (select coalesce(json_agg(json_build_object('since', lower(span), 'until', upper(span) - 1) order by span), '[]')
        from unnest(unconfirmed * covered) span) as unconfirmed,
      (select coalesce(json_agg(json_build_object(
          'since', since, 'until', until, 'reason', reason, 'attempts', attempts, 'retryAt', retry_at
        ) order by since), '[]')
        from sync_gaps g where (g.relay_id, g.filter_key) = (c.relay_id, c.filter_key)) as gaps
    from sync_coverage c where relay_id = ${relayId} ${key ? sql`and filter_key = ${key}` : sql``}
    order by filter_key <> 'all', updated_at desc`
  return [...rows]
}

/**
 * Changes one relay's coverage under one filter, atomically. `kept` is the loop's filter, which is never forgotten.
 * `change` is also given the seconds from which the relay's events may have been dropped since `startedMs`: a sync that
 * began then must not call those whole. The seconds that were `read` are no longer unconfirmed.
 */
export async function updateCoverage(
  pool: postgres.Sql,
  {
    relayId,
    filter,
    kept,
    startedMs,
    read,
  }: { relayId: number; filter: Selection; kept: Selection; startedMs: number; read: Span[] },
  change: (before: Coverage, dropped: Span[]) => Coverage,
): Promise<void> {
  const key = selectionKey(filter)
  await pool.begin(async (sql) => {
    // Waits for a removal that is under way, and holds the next one off.
    await sql`select from archive_relays where id = ${relayId} for key share`
    const dropped = await sql<Span[]>`
      select lower(span) as since, upper(span) - 1 as until from archive_relays, unnest(dropped) span
      where id = ${relayId} and dropped_at_ms >= ${startedMs}`
    await sql`
      insert into sync_coverage (relay_id, filter_key, filter, covered, updated_at)
      values (${relayId}, ${key}, ${JSON.stringify(filter)}::text::jsonb, '{}', ${now()})
      on conflict (relay_id, filter_key) do update set updated_at = excluded.updated_at`
    const [before = { covered: [], gaps: [] }] = await coverageOf(sql, relayId, key)
    const { covered, gaps } = change(before, [...dropped])
    const ranges = (spans: Span[]): string => `{${spans.map(({ since, until }) => `[${since},${until}]`).join()}}`
    await sql`
      with cleared as (delete from sync_gaps where relay_id = ${relayId} and filter_key = ${key})
      update sync_coverage set covered = ${ranges(covered)}::text::int8multirange,
        unconfirmed = unconfirmed * covered - ${ranges(read)}::text::int8multirange
      where relay_id = ${relayId} and filter_key = ${key}`
    await sql`
      insert into sync_gaps (relay_id, filter_key, since, until, reason, attempts, retry_at)
      select ${relayId}, ${key}, * from json_to_recordset(${JSON.stringify(gaps)}::text::json)
        gap (since bigint, until bigint, reason text, attempts integer, "retryAt" bigint)`
    await sql`
      delete from sync_coverage where relay_id = ${relayId} and filter_key in (
        select filter_key from sync_coverage
        where relay_id = ${relayId} and filter_key not in ('all', ${key}, ${selectionKey(kept)})
        order by updated_at desc offset ${MAX_FILTERS - 1})`
  })
}

/** A relay's place in the archive, for showing. Undefined if it was never synced, or only for encrypted jobs. */
export async function relayCoverage(
  sql: Sql,
  url: string,
): Promise<{ events: number; syncedAt: number | null; filters: FilterCoverage[] } | undefined> {
  const [relay] = await sql<{ id: number; events: number; syncedAt: number | null }[]>`
    select id, events, (select max(updated_at) from sync_coverage where relay_id = id) as "syncedAt"
    from archive_relays where url = ${url} and not private`
  if (!relay) return undefined
  const filters = (await coverageOf(sql, relay.id)).map(({ filter, covered, gaps }) => ({ filter, covered, gaps }))
  return { events: relay.events, syncedAt: relay.syncedAt, filters }
}
