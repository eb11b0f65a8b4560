// What the loop remembers of each relay between its turns.
import type postgres from 'postgres'
import type { Span } from '../../nostr/spans.js'
import { DAY, HOUR, now } from '../../runtime/clock.js'
import type { Sql } from '../database.js'

/** A claim only keeps other processes from trying the same relay; the host's lease is what excludes them. */
const CLAIM_SECONDS = 30
const HALF_LIFE = 6 * HOUR

export interface LateState {
  /** Seconds up to here have been compared after their look-back ended. */
  settled?: number
  /** Bytes that earlier comparisons cost, and that new events have yet to make up for. */
  debt?: number
  /** Set for a relay that has to be read by kind: when it was last asked for all and for the known ones, and if it held nothing. */
  byKind?: { sweptAt: number; knownAt?: number; isEmpty: boolean }
}

/** Those of `urls` that are not resting after a turn of the loop that ended early, or that never had a turn. */
export async function restedRelays(sql: Sql, urls: string[], onlyUnsynced = false): Promise<string[]> {
  const rows = await sql<{ url: string }[]>`
    select url from unnest(${urls}::text[]) url
    except select url from archive_relays where next_sync_at > ${onlyUnsynced ? 0 : now()}`
  return rows.map(({ url }) => url)
}

export async function turnState(sql: Sql, relayId: number): Promise<{ late: LateState; failures: number }> {
  const [state] = await sql<{ late: LateState; failures: number }[]>`
    select late, failures from archive_relays where id = ${relayId}`
  return state ?? { late: {}, failures: 0 }
}

/** `rest` is in seconds. */
export async function endRecentTurn(
  sql: Sql,
  relayId: number,
  turn: { late: LateState; failures: number; rest: number; backfillAt: number | null },
): Promise<void> {
  await sql`
    update archive_relays set late = ${JSON.stringify(turn.late)}::text::jsonb, failures = ${turn.failures},
      next_sync_at = ${now() + turn.rest}, backfill_at = ${turn.backfillAt}
    where id = ${relayId}`
}

export async function endBackfillTurn(
  sql: Sql,
  relayId: number,
  backfillAt: number | null,
  rest: number,
): Promise<void> {
  await sql`update archive_relays set backfill_at = ${backfillAt}, backfill_after = ${now() + rest} where id = ${relayId}`
}

/** Of `urls`, the one whose missing seconds are the newest. Those within twice that age take turns. */
export async function claimBackfill(sql: Sql, urls: string[]): Promise<string | undefined> {
  const [relay] = await sql<{ url: string }[]>`
    update archive_relays set backfill_after = ${now() + CLAIM_SECONDS} where id = (
      select id from archive_relays
      where backfill_at is not null and backfill_after <= ${now()} and url = any (${urls}::text[])
      order by backfill_at = 0, floor(ln(greatest(${now()} - backfill_at, ${HOUR})) / ln(2)), backfill_after limit 1
    ) and backfill_after <= ${now()} returning url`
  return relay?.url
}

/** Those of events that are kept out too. */
export async function countSightings(sql: Sql, relayId: number, { since, until }: Span): Promise<number> {
  const inSpan = sql`relay_id = ${relayId} and created_at between ${since} and ${until}`
  const [{ count }] = await sql<[{ count: number }]>`
    select (select count(*) from sightings where ${inSpan}) + (select count(*) from passed_over where ${inSpan}) as count`
  return count
}

// Bounded, since PostgreSQL calls an underflow an error.
const faded = (sql: Sql): postgres.Fragment =>
  sql`novelty * power(0.5::float8, least(greatest(${now()} - novelty_at, 0)::float8 / ${HALF_LIFE}, 100))`

/** Credits a relay with new events that no other had brought. */
export async function addFresh(sql: Sql, relayId: number, events: number): Promise<void> {
  if (events === 0) return
  await sql`update archive_relays set novelty = ${faded(sql)} + ${events}, novelty_at = ${now()} where id = ${relayId}`
}

export interface FreshRelay {
  id: number
  url: string
  fresh: number
  isByKind: boolean
}

/** Those of `urls` that were the first to bring any event in about the last two days. */
export async function freshRelays(sql: Sql, urls: string[]): Promise<FreshRelay[]> {
  return sql<FreshRelay[]>`
    select id, url, ${faded(sql)} as fresh, late ? 'byKind' as "isByKind" from archive_relays
    where url = any (${urls}::text[]) and ${faded(sql)} > 0.004`
}

/** Adds to today's bytes, and returns them all. */
export async function addTraffic(sql: Sql, day: number, bytes: number): Promise<number> {
  const [row] = await sql<[{ bytes: number }]>`
    with expired as (delete from sync_traffic where day < ${day - 400 * DAY})
    insert into sync_traffic as old (day, bytes) values (${day}, ${bytes})
    on conflict (day) do update set bytes = old.bytes + excluded.bytes returning bytes`
  return row.bytes
}

/** Of `urls`, those on which the archive has seen the most events. */
export async function largestRelays(sql: Sql, urls: string[], limit: number): Promise<string[]> {
  const rows = await sql<{ url: string }[]>`
    select url from unnest(${urls}::text[]) url left join archive_relays using (url)
    order by events desc nulls last, url limit ${limit}`
  return rows.map(({ url }) => url)
}
