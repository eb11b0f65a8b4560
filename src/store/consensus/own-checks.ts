import { DAY } from '../../runtime/clock.js'
import type { Check } from '../../shapes/check.js'
import type { Sql } from '../database.js'
import { checkAsJson, secondsObserved } from '../relays/checks.js'

const UPTIME_OVER = 7 * DAY

/** What our own checks of a relay bring to its state. */
export interface OwnCheck
  extends Pick<Check, 'url' | 'checkedAt' | 'online' | 'readable' | 'writable' | 'requirements'> {
  offlineSince: number | null
  alias: boolean
  /** Why it did not open. */
  cause: string | null
  /** Over the last week. */
  uptime: number | null
  /** The NIPs that our audit refuted. */
  refuted: number[]
  /** The whole check, if it found the relay online and no report of ours is as new. */
  unreported: Check | null
}

/** Of `urls`, those that we have checked. `uptime` reads a week of checks, and so is null unless it is asked for. */
export async function selectOwnChecks(
  sql: Sql,
  urls: string[],
  { pubkey, now, withUptime }: { pubkey: string; now: number; withUptime: boolean },
): Promise<OwnCheck[]> {
  const seconds = secondsObserved(sql, now)
  return await sql<OwnCheck[]>`
    select r.url, r.checked_at as "checkedAt", r.online, r.offline_since as "offlineSince", r.alias, latest.readable,
      latest.writable, nip66.requirements, nip66.errors ->> 'open' as cause, to_json(coalesce(a.refuted, '{}')) as refuted,
      case when ${withUptime} then (
        select coalesce(sum(${seconds}) filter (where m.online), 0)::float8 / nullif(sum(${seconds}), 0)
        from relay_metadata m where m.relay_id = r.id and m.checked_at >= ${now - UPTIME_OVER} and m.online is not null
      ) end as uptime,
      case when r.online and not exists (
        select from monitor_reports
        where url = r.url collate "C" and pubkey = decode(${pubkey}, 'hex') and created_at >= r.checked_at
      ) then (select ${checkAsJson(sql)} from relay_metadata_latest where relay_id = r.id) end as unreported
    from relays r join relay_metadata latest on latest.id = r.latest_check join nip66 on nip66.id = latest.nip66_id
    left join relay_audits a on a.relay_id = r.id
    where r.url = any(${urls}::text[])`
}
