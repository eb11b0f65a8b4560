import type postgres from 'postgres'
import { type Nip11, splitCounters } from '../../nostr/nip11.js'
import { DAY, HOUR, now } from '../../runtime/clock.js'
import type { Check } from '../../shapes/check.js'
import type { Sql } from '../database.js'

/** Every stored check is announced here, with the JSON of `{url, online, checkedAt}`. */
export const RELAY_CHECKED = 'relay_checked'

const HISTORY_DAYS = 365
/** Checks older than `age` are merged into one row for each relay, verdict and `span`. */
const THINNING = [
  { age: HOUR, span: 600 },
  { age: 7 * DAY, span: DAY },
]
/** A URL that was never seen to be a relay is forgotten after this long, which makes room on its host for others. */
const FORGET_AFTER = 30 * DAY

export interface CheckRecord {
  check: Check
  /** Null leaves it as it was. */
  alias: boolean | null
  nextCheckAt: number
  /** The id of the relay's latest check when this one began. It makes storing safe to repeat. */
  follows: number | null
}

/** Resolves to the URLs whose checks were stored. At most one record for a relay. */
export async function insertChecks(sql: Sql, records: CheckRecord[]): Promise<Set<string>> {
  const batch = records.map(({ check: { checkedAt, rtt, nip11, ...rest }, alias, nextCheckAt, follows }) => {
    const { stable, counters } = nip11 ? splitCounters(nip11) : { stable: null, counters: null }
    return {
      ...rest,
      checked_at: checkedAt,
      rtt_open: rtt.open,
      rtt_read: rtt.read,
      rtt_write: rtt.write,
      nip11: stable,
      nip11_counters: counters,
      alias,
      next_check_at: nextCheckAt,
      follows,
    }
  })
  const rows = await sql<{ url: string }[]>`
    select url from insert_relay_metadata(${sql.json(batch as postgres.JSONValue)}) url`
  return new Set(rows.map(({ url }) => url))
}

const rttOf = (sql: Sql): postgres.Fragment =>
  sql`json_build_object('open', rtt_open, 'read', rtt_read, 'write', rtt_write)`

/** A row of `relay_metadata_latest` as a Check. */
export const checkAsJson = (sql: Sql): postgres.Fragment => sql`
  json_build_object('url', url, 'network', network, 'checkedAt', checked_at, 'online', online, 'readable', readable,
    'writable', writable, 'rtt', ${rttOf(sql)}, 'requirements', requirements, 'nip11', nip11, 'tls', tls, 'dns', dns,
    'geo', geo, 'errors', errors)`

/** For how long the verdict of the check `m` on the relay `r` has stood. */
export const secondsObserved = (sql: Sql, at: number): postgres.Fragment => sql`
  case when m.id = r.latest_check then least(m.seconds, greatest(${at} - m.checked_at, 1)) else m.seconds end`

export async function latestCheck(sql: Sql, url: string): Promise<{ id: number; check: Check } | undefined> {
  const [row] = await sql<{ id: number; check: Check }[]>`
    select check_id as id, ${checkAsJson(sql)} as check from relay_metadata_latest where url = ${url}`
  return row
}

/** The newest NIP-11 document that a check got, however long ago. */
export async function lastDocument(sql: Sql, url: string): Promise<{ nip11: Nip11; checkedAt: number } | null> {
  const [row] = await sql<{ nip11: Nip11; checkedAt: number }[]>`
    select nip11.document || coalesce(m.nip11_counters, '{}') as nip11, m.checked_at as "checkedAt"
    from relay_metadata m join nip11 on nip11.id = m.nip11_id
    where m.relay_id = (select id from relays where url = ${url}) order by m.checked_at desc, m.id desc limit 1`
  return row ?? null
}

export interface CheckHistory {
  /** The share of the observed time in which it was online; null when there is no verdict. */
  uptime: number | null
  /** Oldest first. `checks` is how many were merged into the entry. */
  history: (Pick<Check, 'checkedAt' | 'online' | 'readable' | 'writable' | 'rtt'> & { checks: number })[]
}

/** Uptime goes by time, not by count: a dead relay is checked seldom, and a watched one often. */
export async function checkHistory(sql: Sql, url: string, since: number): Promise<CheckHistory> {
  const rows = await sql<(CheckHistory['history'][number] & { seconds: number })[]>`
    select m.checked_at as "checkedAt", m.online, readable, writable, ${rttOf(sql)} as rtt, checks,
      ${secondsObserved(sql, now())} as seconds
    from relays r join relay_metadata m on m.relay_id = r.id
    where r.url = ${url} and m.checked_at >= ${since} order by m.checked_at, m.id`
  const spent = (online: boolean): number =>
    rows.reduce((sum, row) => sum + (row.online === online ? row.seconds : 0), 0)
  const observed = spent(true) + spent(false)
  return { uptime: observed > 0 ? spent(true) / observed : null, history: rows.map(({ seconds: _, ...row }) => row) }
}

/** Merges old checks, which leaves uptime as it was, and removes what nothing needs any more. */
export async function thinHistory(sql: postgres.Sql, at: number): Promise<{ merged: number; forgotten: number }> {
  let merged = 0
  for (const { age, span } of THINNING) {
    const { count } = await sql`
      with groups as materialized (
        select max(m.id) as kept, array_agg(m.id) as ids, sum(checks) as checks, sum(seconds) as seconds,
          avg(rtt_open) as open, avg(rtt_read) as read, avg(rtt_write) as write
        from relay_metadata m join relays r on r.id = m.relay_id
        where m.checked_at < ${Math.floor((at - age) / span) * span} and m.id <> r.latest_check
        group by relay_id, m.checked_at / ${span}, m.online having count(*) > 1
      ), summed as (
        update relay_metadata set checks = g.checks, seconds = g.seconds, rtt_open = g.open, rtt_read = g.read,
          rtt_write = g.write
        from groups g where id = g.kept
      )
      delete from relay_metadata where id in (select id from groups, unnest(ids) id where id <> kept)`
    merged += count
  }
  const oldest = at - HISTORY_DAYS * DAY
  await sql`delete from relay_counts where hour < ${oldest}`
  await sql`delete from relay_metadata where checked_at < ${oldest}`
  return sql.begin(async (tx) => {
    await lockRelays(tx)
    const { count: forgotten } = await tx`
      delete from relays where source <> 'seed' and (
        discovered_at < ${at - FORGET_AFTER} and (last_online_at is null or alias) or last_online_at < ${oldest})`
    await tx`delete from nip11 where not exists (select from relay_metadata where nip11_id = nip11.id)`
    await tx`delete from nip66 where not exists (select from relay_metadata where nip66_id = nip66.id)`
    return { merged, forgotten }
  })
}

/** Whoever changes many rows of `relays` takes this first, as the SQL functions do. */
export async function lockRelays(tx: postgres.TransactionSql): Promise<void> {
  await tx`select pg_advisory_xact_lock('relays'::regclass::oid::integer, 0)`
}
