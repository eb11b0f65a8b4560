// One author's events in the archive, and where they were seen.
import { hash } from 'node:crypto'
import type postgres from 'postgres'
import type { NostrEvent } from '../../nostr/event.js'
import { FOLLOW_LIST, MESSAGE_RELAY_LIST, RELAY_LIST } from '../../nostr/relay-list.js'
import { DAY, now } from '../../runtime/clock.js'
import { isKnownTo, isVisible, STRANGER, type Viewer } from '../archive/visibility.js'
import type { Sql } from '../database.js'
import { replaceableAddress } from '../people/lists.js'

/** Versions of each kind of list that are searched for relays. */
const OLD_LISTS = 100
/** After this a relay is read from the beginning again, for events that reached it late. */
const READING_SECONDS = 7 * DAY
/** A later reading goes back over so many of the newest events, or a day if that is less, for clocks that are behind. */
const OVERLAP_EVENTS = 5

const byAuthor = (sql: Sql, author: string): postgres.Fragment => sql`e.pubkey = decode(${author}, 'hex')`

/** The author's lists that can name relays, old ones too, newest first. A follow list comes without its tags. */
export async function listsNamingRelays(
  sql: Sql,
  author: string,
  viewer: Viewer,
): Promise<Pick<NostrEvent, 'kind' | 'tags' | 'content'>[]> {
  const versions = (kind: number): postgres.Fragment => sql`(
    select kind, created_at, id, ${kind === FOLLOW_LIST ? sql`'[]'::jsonb` : sql`tags`} as tags, content
    from events e where address = ${replaceableAddress(sql, kind, sql`${author}::text`)} and ${isKnownTo(sql, viewer)}
    order by created_at desc limit ${OLD_LISTS})`
  return sql`
    select kind, tags, content from (
      ${versions(RELAY_LIST)} union all ${versions(MESSAGE_RELAY_LIST)} union all ${versions(FOLLOW_LIST)}
    ) e order by kind <> ${RELAY_LIST}, created_at desc, id`
}

/** Where the author's events were seen, those with most first. Relays that only encrypted jobs named are left out. */
export async function relaysHolding(sql: Sql, author: string, viewer: Viewer, limit: number): Promise<string[]> {
  const rows = await sql<{ url: string }[]>`
    select r.url from events e
    join sightings seen on seen.seq = e.seq
    join archive_relays r on r.id = seen.relay_id and not r.private
    where ${byAuthor(sql, author)} and ${isKnownTo(sql, viewer)}
    group by r.url order by count(*) desc, r.url limit ${limit}`
  return rows.map(({ url }) => url)
}

export interface Holdings {
  /** Packed and sorted. */
  ids: Buffer
  /** Those that a stranger may see. */
  publicIds: Buffer
  atRisk: number
  onlyHere: number
}

/** The author's newest `limit` events that the viewer may know of. What was replaced, deleted or has expired is not at risk. */
export async function holdingsOf(
  sql: Sql,
  { author, viewer, limit }: { author: string; viewer: Viewer; limit: number },
  livingRelays: string[],
): Promise<Holdings> {
  const [holdings] = await sql<[Holdings]>`
    with living as materialized (select array(select archive_relay_id(url) from unnest(${livingRelays}::text[]) url) as ids)
    select coalesce(string_agg(id, '' order by id), '') as ids,
      coalesce(string_agg(id, '' order by id) filter (where is_public), '') as "publicIds",
      count(*) filter (where is_in_force and copies <= 1) as "atRisk",
      count(*) filter (where is_in_force and copies = 0) as "onlyHere"
    from (
      select e.id, ${isVisible(sql, STRANGER)} as is_public,
        ${isVisible(sql, { pubkeys: [author] })} as is_in_force,
        (select count(*) from sightings seen, living
          where seen.seq = e.seq and (seen.relay_id = any (living.ids)) is true) as copies
      from (
        select * from events e where ${byAuthor(sql, author)} and ${isKnownTo(sql, viewer)} order by created_at desc limit ${limit}
      ) e offset 0
    ) e`
  return holdings
}

export interface Source {
  author: string
  url: string
}

const keyOf = ({ author, url }: Source): Buffer => hash('sha256', `${author} ${url}`, 'buffer')

/** The dates of the author's events that were seen on the relay. */
const seenOn = (sql: Sql, { author, url }: Source): postgres.Fragment => sql`
  select e.created_at, e.readers from events e where ${byAuthor(sql, author)} and exists (
    select from sightings seen
    where seen.seq = e.seq and (seen.relay_id = (select archive_relay_id(${url}))) is true offset 0)`

/** From when on the relay has to be read: 0, unless the archive still has all that an earlier backup read there, for anyone. */
export async function unreadSince(sql: Sql, source: Source): Promise<number> {
  const [reading] = await sql<{ since: number }[]>`
    select greatest(whole_until - ${DAY}, seen.newest[${OVERLAP_EVENTS}::integer]) as since
    from backup_readings, lateral (
      select count(*), count(readers) as restricted, array_agg(created_at order by created_at desc) as newest
      from (${seenOn(sql, source)}) e where created_at <= whole_until
    ) seen
    where key = ${keyOf(source)} and began_at > ${now() - READING_SECONDS} and seen.count >= sightings and seen.restricted = 0`
  return reading?.since ?? 0
}

/** Notes that the relay was read whole up to `until`, and resolves to how many of the author's events it holds. */
export async function noteReading(
  sql: Sql,
  source: Source,
  { since, until }: { since: number; until: number },
): Promise<number> {
  await sql`delete from backup_readings where began_at <= ${now() - READING_SECONDS} and key <> ${keyOf(source)}`
  const [{ sightings }] = await sql<[{ sightings: number }]>`
    insert into backup_readings as old (key, began_at, whole_until, sightings)
    select ${keyOf(source)}, ${since === 0 ? until : 0}, ${until}, count(*)
    from (${seenOn(sql, source)}) e where created_at <= ${until}
    on conflict (key) do update set began_at = greatest(old.began_at, excluded.began_at),
      whole_until = excluded.whole_until, sightings = excluded.sightings
    returning sightings`
  return sightings
}

/** For a relay that may have gained old events, or that is cheap to read whole. */
export async function forgetReading(sql: Sql, source: Source): Promise<void> {
  await sql`delete from backup_readings where key = ${keyOf(source)}`
}

/** The relays that were readable at their latest check, and seeds that were never checked. */
export async function readableRelays(sql: Sql): Promise<string[]> {
  const rows = await sql<{ url: string }[]>`
    select r.url from relays r left join relay_metadata m on m.id = r.latest_check
    where not r.alias and (r.online and m.readable or r.latest_check is null and r.source = 'seed') order by r.id`
  return rows.map(({ url }) => url)
}

/** The ids of the author's newest `limit` events, packed and sorted. */
export async function authorIds(sql: Sql, author: string, limit: number): Promise<Buffer> {
  const [{ ids }] = await sql<[{ ids: Buffer }]>`
    select coalesce(string_agg(id, '' order by id), '') as ids
    from (select id from events e where ${byAuthor(sql, author)} order by created_at desc limit ${limit}) e`
  return ids
}
