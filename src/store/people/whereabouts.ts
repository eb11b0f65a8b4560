// Where people write, as far as the archive has seen.
import { DAY, now } from '../../runtime/clock.js'
import { isKnownTo, STRANGER } from '../archive/visibility.js'
import type { Sql } from '../database.js'

/** What people read in feeds; a later kind only fills the sample up. Profiles and lists are also on relays that take nothing else. */
const FEED_KINDS = [1, 30_023, 20, 1111, 6, 7]
const SAMPLE = 12
const RECENT_SECONDS = 180 * DAY

export interface Sample {
  author: string
  /** How many of the author's newest events were looked at. */
  events: number
  /** For each sighting of one of them, the relay's id. */
  relays: number[]
}

/** One for each author who has recent events that some relay was seen to offer to strangers. */
export async function recentSightings(sql: Sql, authors: string[]): Promise<Sample[]> {
  return sql<Sample[]>`
    select author, seen.* from unnest(${authors}::text[]) author, lateral (
      select count(distinct e.seq)::integer as events, json_agg(seen.relay_id) as relays from (
        select newest.seq from unnest(${FEED_KINDS}::integer[]) wanted, lateral (
          select seq from events e
          where pubkey = decode(author, 'hex') and not replaced and kind = wanted
            and created_at between ${now() - RECENT_SECONDS} and ${now() + DAY} and ${isKnownTo(sql, STRANGER)}
          order by created_at desc limit ${SAMPLE}
        ) newest limit ${SAMPLE}
      ) e, lateral (select relay_id from sightings where seq = e.seq offset 0) seen
    ) seen where seen.events > 0`
}

/** By `archive_relays` id. Relays that only encrypted jobs named are left out. */
export async function archivedRelayUrls(sql: Sql, ids: number[]): Promise<Map<number, string>> {
  const rows = await sql<{ id: number; url: string }[]>`
    select id, url from archive_relays where id = any (${ids}::integer[]) and not private`
  return new Map(rows.map(({ id, url }) => [id, url]))
}

/** Whether each relay can be read: by our latest check, or else by what the monitors agree on. Unknown ones are absent. */
export async function liveness(sql: Sql, urls: string[]): Promise<Map<string, boolean>> {
  const rows = await sql<{ url: string; isAlive: boolean }[]>`
    select * from (
      select given.url, case
        when r.online is not null then r.online and m.readable is not false
        when s.valid_until >= ${now()} then s.online and s.readable is not false end as "isAlive"
      from unnest(${urls}::text[]) given (url)
      left join relays r on r.url = given.url
      left join relay_metadata m on m.id = r.latest_check
      left join relay_states s on s.url = given.url collate "C"
    ) known where "isAlive" is not null`
  return new Map(rows.map(({ url, isAlive }) => [url, isAlive]))
}
