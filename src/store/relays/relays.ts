import { hostKey, isNearby, siteKey } from '../../net/server-names.js'
import { hostOf, type Network, networkOf } from '../../nostr/relay-url.js'
import { DAY, HOUR, now } from '../../runtime/clock.js'
import type { Sql } from '../database.js'

/** URLs kept for one host, by plausibility. The most plausible are few by their nature. */
const HOST_CAPS = [200, 50, 100]
const SITE_CAP = 3000
/** Overlay names cost nothing to invent, and go unchecked while their proxy is off, so each network has its own room. */
const NETWORK_CAPS: Record<Network, number> = { clearnet: 200_000, tor: 20_000, i2p: 20_000, loki: 20_000 }
const BATCH_SIZE = 5000
const USUAL_PATH =
  /^\/(?:inbox|outbox|private|chat|relay|nostr|nostrrelay|ws|v1|v2|all|public|internal|personal|groups?|search|favorites|popular|uppermost)?$/
const LANGUAGE_PATH = /^\/[a-z]{2}$/

export interface FoundRelay {
  /** Normalised. */
  url: string
  source: 'seed' | 'api' | 'event' | 'job' | 'alias'
  detail?: string
  /** Named by the operator, or by several people. */
  vouched?: boolean
}

function toRow({ url, source, detail, vouched }: FoundRelay): Record<string, string | number | undefined> {
  const { port, pathname } = new URL(url)
  const host = hostKey(url)
  const isUsual = USUAL_PATH.test(pathname)
  const isLikely = isUsual || vouched || LANGUAGE_PATH.test(pathname)
  const plausibility = isUsual && (port === '' || isNearby(hostOf(url))) ? 2 : isLikely ? 1 : 0
  return { url, network: networkOf(url), host, site: siteKey(url), plausibility, source, detail }
}

/** Idempotent. `capped` counts the new URLs that were kept out because their host, site or network has too many. */
export async function insertRelays(
  sql: Sql,
  found: FoundRelay[],
  networkCaps = NETWORK_CAPS,
): Promise<{ added: number; capped: number }> {
  const total = { added: 0, capped: 0 }
  for (let start = 0; start < found.length; start += BATCH_SIZE) {
    const batch = found.slice(start, start + BATCH_SIZE).map(toRow)
    const [counts] = await sql<(typeof total)[]>`
      select * from insert_relay(
        ${sql.json(batch)}, ${now()}, ${HOST_CAPS}::integer[], ${SITE_CAP}, ${sql.json(networkCaps)})`
    total.added += counts?.added ?? 0
    total.capped += counts?.capped ?? 0
  }
  return total
}

/** Relays whose latest check is at most `maxAge` seconds old and found them online, aliases left out. */
export async function syncableRelays(
  sql: Sql,
  { maxAge, requireReadable }: { maxAge: number; requireReadable: boolean },
): Promise<{ url: string; network: Network }[]> {
  return sql<{ url: string; network: Network }[]>`
    select r.url, r.network from relays r join relay_metadata m on m.id = r.latest_check
    where r.online and not r.alias and r.checked_at >= ${now() - maxAge} and (m.readable or not ${requireReadable})
    order by r.id`
}

export interface RelayCount {
  hour: number
  known: number
  online: number
  offline: number
}

/** Notes the present state under the present hour. */
export async function countRelays(sql: Sql): Promise<RelayCount> {
  const [count] = await sql<[RelayCount]>`
    insert into relay_counts (hour, known, online, offline)
    select ${Math.floor(now() / HOUR) * HOUR}, count(*), count(*) filter (where online), count(*) filter (where not online)
    from relays where not alias
    on conflict (hour) do update set known = excluded.known, online = excluded.online, offline = excluded.offline
    returning *`
  return count
}

/** Oldest first. Hours in which no monitor ran are missing. */
export async function relayCounts(sql: Sql, days: number): Promise<RelayCount[]> {
  return sql<RelayCount[]>`select * from relay_counts where hour >= ${now() - days * DAY} order by hour`
}
