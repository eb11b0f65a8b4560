import { readPlace } from '../../nostr/place.js'
import type { RelayState } from '../../shapes/relay-state.js'
import type { Sql } from '../database.js'

export interface Decision {
  state: RelayState
  /** When the last vote behind `online` lapses. */
  validUntil: number
  /** For the default order. */
  attested: number
  /** The time of our own latest check, and whether it found the relay offline. */
  checkedAt: number | null
  failing: boolean
  /** Whether it is known to want no payment, and to take anyone's events. */
  free: boolean | null
  writable: boolean | null
}

/**
 * Until the transaction ends, no other process changes reports, scores or states. Each change is short, and whoever
 * holds this reads the newest of all three, so an older decision can never overwrite a newer one.
 */
export async function lockConsensus(transaction: Sql): Promise<void> {
  await transaction`select pg_advisory_xact_lock(hashtextextended('relaysonde consensus', 0))`
}

export async function markUndecided(sql: Sql, urls: string[]): Promise<void> {
  await sql`insert into undecided_relays select unnest(${urls}::text[]) on conflict do nothing`
}

/** Leaves out the many relays of which all that is known is a failed check that has been taken into account. */
export async function markAllUndecided(sql: Sql): Promise<void> {
  await sql`
    insert into undecided_relays select url from monitor_reports union (
      select url from relay_states union select url from relays where checked_at is not null and not alias
      except select url from relay_states s join relays r using (url, checked_at)
      where s.online is false and s.monitors = 1 and s.last_seen = 0
    ) on conflict do nothing`
}

/** Takes undecided relays that hold about `reports` reports between them. */
export async function takeUndecided(sql: Sql, reports: number): Promise<string[]> {
  const rows = await sql<{ url: string }[]>`
    delete from undecided_relays where url = any(array(
      select u.url from (select url from undecided_relays order by url limit ${Math.ceil(reports / 5)}) u
      left join lateral (select from monitor_reports r where r.url = u.url offset 0) r on true limit ${reports}
    )) returning url`
  return rows.map(({ url }) => url)
}

function rowOf({ state, validUntil, checkedAt, ...columns }: Decision): object {
  const { support: _, labels: __, geohash, lastSeen, rtt, ...fields } = state
  // Of the state's fields, those that name a column fill it.
  return {
    ...fields,
    ...columns,
    ...(geohash === null ? {} : readPlace(geohash)),
    state,
    valid_until: validUntil,
    checked_at: checkedAt,
    last_seen: lastSeen,
    rtt_open: rtt.open,
  }
}

/**
 * Replaces the states of `urls`. Those with no decision are left with none. Every recomputation decides all relays, so
 * a row that is as it was is not written again.
 */
export async function replaceStates(sql: Sql, urls: string[], decisions: Decision[]): Promise<void> {
  const rows = decisions.map(rowOf)
  await sql`
    with decided as (
      select * from json_populate_recordset(null::relay_states, ${JSON.stringify(rows)}::text::json)
    ), dropped as (
      delete from relay_states where url = any(${urls}::text[]) and url not in (select url from decided)
    )
    insert into relay_states as held select * from decided
    on conflict (url) do update set (
      url, online, valid_until, attested, monitors, last_seen, rtt_open, nips, name, network, software, country,
      latitude, longitude, free, writable, state, checked_at, failing, readable, uptime
    ) = row(excluded.*)
    where (held.state::text, held.valid_until, held.attested, held.checked_at, held.failing, held.free, held.writable)
      is distinct from (excluded.state::text, excluded.valid_until, excluded.attested, excluded.checked_at, excluded.failing,
        excluded.free, excluded.writable)`
}
