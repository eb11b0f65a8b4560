import type postgres from 'postgres'
import type { Network } from '../../nostr/relay-url.js'
import { DAY, now } from '../../runtime/clock.js'
import type { Check } from '../../shapes/check.js'
import type { Sql } from '../database.js'
import { lockRelays } from './checks.js'

/** A relay that waits in the queue for longer than this is queued anew. */
const CLAIM_SECONDS = 120
/** After this many of a host's unusual paths proved dead or aliases, its other ones wait for a week. */
const DUDS_FOR_A_HOST = 20
const LEASE_PREFIX = 'check '

/** The lease that is held while a relay is checked. */
export const checkLease = (url: string): string => LEASE_PREFIX + url

/** What the next check of a relay needs to know of its past. */
export interface RelayPast {
  url: string
  latestCheck: number | null
  online: boolean | null
  offlineSince: number | null
  wasEverOnline: boolean
  /** By our latest check or, where that gave no verdict, by the monitors' agreement. */
  isHeldOnline: boolean
  /** The NIPs that its latest audit refuted. */
  refuted: number[]
  dueAt: number
  /** The time of its latest check, if that gave no verdict. */
  undecidedAt: number | null
}

const pastFields = (sql: Sql): postgres.Fragment =>
  sql`url, latest_check as "latestCheck", online, offline_since as "offlineSince", next_check_at as "dueAt",
    case when online is null then checked_at end as "undecidedAt", last_online_at is not null as "wasEverOnline",
    coalesce(online, (select s.online from relay_states s where s.url = relays.url collate "C"), false) as "isHeldOnline",
    coalesce((select to_json(refuted) from relay_audits where relay_id = relays.id), '[]') as refuted`

export async function relayPast(sql: Sql, url: string): Promise<RelayPast | undefined> {
  const [past] = await sql<RelayPast[]>`select ${pastFields(sql)} from relays where url = ${url}`
  return past
}

/**
 * Claims due relays for the work queue, new ones first, until `backlog` are waiting there. Counting what waits and what
 * runs in any process, no host gets more than `perHost`, and no registered domain more than `perSite`.
 */
export async function claimDueRelays(
  tx: postgres.TransactionSql,
  { networks, backlog, perHost, perSite }: { networks: Network[]; backlog: number; perHost: number; perSite: number },
): Promise<{ urls: string[]; claim: number }> {
  const at = now()
  const claim = at + CLAIM_SECONDS
  await lockRelays(tx)
  const [{ waiting }] = await tx<[{ waiting: number }]>`
    select count(*) as waiting from relays where claimed_until > 0 and claimed_until > ${at}`
  if (waiting > backlog / 2) return { urls: [], claim }
  const rows = await tx<{ url: string }[]>`
    with busy as materialized (
      select id, host, site from relays where claimed_until > 0 and claimed_until > ${at}
      union
      select id, host, site from leases join relays on url = substr(name, ${LEASE_PREFIX.length + 1}::integer)
      where starts_with(name, ${LEASE_PREFIX})
    ), due as (
      select id, host, site, next_check_at, discovered_at,
        row_number() over (partition by host collate "C" order by next_check_at, plausibility desc, id) as nth
      from relays
      where next_check_at <= ${at} and network = any(${networks}::text[]) and id not in (select id from busy)
    ), by_host as (
      select id, site, next_check_at, discovered_at,
        row_number() over (partition by site collate "C" order by next_check_at, discovered_at desc, id) as nth
      from due left join (select host, count(*) as taken from busy group by host) hosts using (host)
      where nth + coalesce(taken, 0) <= ${perHost}
    ), chosen as (
      select id, row_number() over (order by next_check_at, discovered_at desc, id) as place
      from by_host left join (select site, count(*) as taken from busy group by site) sites using (site)
      where nth + coalesce(taken, 0) <= ${perSite} order by place limit ${backlog - waiting}
    ), claimed as (
      update relays set claimed_until = ${claim} where id = any(array(select id from chosen)) returning id, url
    )
    select url from claimed join chosen using (id) order by place`
  return { urls: rows.map(({ url }) => url), claim }
}

/** Ends a claim. Gives those of `urls` that still had it: the others were checked, or claimed anew, meanwhile. */
export async function endClaim(sql: postgres.Sql, urls: string[], claim: number): Promise<RelayPast[]> {
  return sql.begin(async (tx) => {
    await lockRelays(tx)
    return tx<RelayPast[]>`
      update relays set claimed_until = 0 where url = any(${urls}::text[]) and claimed_until = ${claim}
      returning ${pastFields(tx)}`
  })
}

/** Puts off the unchecked paths of those of `hosts` that have cost too many checks for nothing. */
export async function putOffPaths(sql: Sql, hosts: string[]): Promise<void> {
  if (hosts.length === 0) return
  await sql`
    update relays set next_check_at = ${now() + 7 * DAY}, claimed_until = 0
    where plausibility = 0 and checked_at is null and next_check_at <= ${now()} and host in (
      select host from relays where host = any(${hosts}::text[]) and plausibility = 0 and (alias or not online)
      group by host having count(*) >= ${DUDS_FOR_A_HOST})`
}

/** Makes due what was last checked `minAge` ago or more, except aliases and relays that have long been dead. */
export async function bringForward(sql: postgres.Sql, minAge: number, period: number): Promise<void> {
  const at = now()
  await sql.begin(async (tx) => {
    await lockRelays(tx)
    await tx`
      update relays set next_check_at = ${at}
      where next_check_at > ${at} and checked_at <= ${at - minAge} and not alias
        and coalesce(checked_at - offline_since, 0) <= ${period}`
  })
}

/** Has dead relays checked as if they lived: `interval` after their last check. Rows in use are left for next time. */
export async function endBackOff(sql: Sql, urls: string[], interval: number): Promise<void> {
  if (urls.length === 0) return
  await sql`
    update relays set next_check_at = greatest(checked_at + ${interval}, ${now()}) where id in (
      select id from relays where url = any(${urls}::text[]) and not alias
        and next_check_at > greatest(checked_at + ${interval}, ${now()})
      for update skip locked)`
}

export async function isAnyDue(sql: Sql, networks: Network[], by: number): Promise<boolean> {
  const rows = await sql`select from relays where next_check_at <= ${by} and network = any(${networks}::text[]) limit 1`
  return rows.count > 0
}

/** The relays of each network that opened most lately, with their addresses, oldest first. */
export async function latelyOnline(sql: Sql): Promise<Pick<Check, 'url' | 'dns'>[]> {
  return sql<Pick<Check, 'url' | 'dns'>[]>`
    select url, dns from (
      select id, last_online_at, row_number() over (partition by network order by last_online_at desc) as nth
      from relays where last_online_at is not null and offline_since is null
    ) ranked join relay_metadata_latest on relay_id = id
    where nth <= 10 and (rtt_open is not null or online is null) order by last_online_at`
}
