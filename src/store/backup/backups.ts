// One author's events in the archive, and where they were seen.
import type postgres from 'postgres'
import type { NostrEvent } from '../../nostr/event.js'
import { FOLLOW_LIST, MESSAGE_RELAY_LIST, RELAY_LIST } from '../../nostr/relay-list.js'
import { isKnownTo, isVisible, STRANGER, type Viewer } from '../archive/visibility.js'
import type { Sql } from '../database.js'
import { replaceableAddress } from '../people/lists.js'

/** Versions of each kind of list that are searched for relays. */
const OLD_LISTS = 100

export const byAuthor = (sql: Sql, author: string): postgres.Fragment => sql`e.pubkey = decode(${author}, 'hex')`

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

/** Each is packed and sorted. */
export interface Holdings {
  ids: Buffer
  /** Those that a stranger may see. */
  publicIds: Buffer
  /** Those that were neither replaced nor deleted, and have not expired. */
  currentIds: Buffer
}

/** The author's newest `limit` events that the viewer may know of. */
export async function holdingsOf(
  sql: Sql,
  { author, viewer, limit }: { author: string; viewer: Viewer; limit: number },
): Promise<Holdings> {
  const [holdings] = await sql<[Holdings]>`
    select coalesce(string_agg(id, '' order by id), '') as ids,
      coalesce(string_agg(id, '' order by id) filter (where is_public), '') as "publicIds",
      coalesce(string_agg(id, '' order by id) filter (where is_current), '') as "currentIds"
    from (
      select e.id, ${isVisible(sql, STRANGER)} as is_public, ${isVisible(sql, { pubkeys: [author] })} as is_current
      from (
        select * from events e where ${byAuthor(sql, author)} and ${isKnownTo(sql, viewer)} order by created_at desc limit ${limit}
      ) e offset 0
    ) e`
  return holdings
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
