// People's replaceable events, and the relays that collect them.
import type postgres from 'postgres'
import type { NostrEvent } from '../../nostr/event.js'
import { RELAY_LIST } from '../../nostr/relay-list.js'
import { type EventRow, eventFields, rowToEvent } from '../archive/events.js'
import { isVisible, STRANGER, type Viewer } from '../archive/visibility.js'
import type { Sql } from '../database.js'

/** Lists whose sightings say which relays collect them. */
const SAMPLED_LISTS = 1000

/** `events.address` of a replaceable event, from a hex key. */
export function replaceableAddress(sql: Sql, kind: number, pubkey: postgres.Fragment): postgres.Fragment {
  return sql`sha256(convert_to(${`${kind}:`}::text || ${pubkey} || ':', 'UTF8'))`
}

/** The version in force for each of the authors who has one that a stranger may see. */
export async function currentLists(sql: Sql, kind: number, authors: string[]): Promise<NostrEvent[]> {
  const rows = await sql<EventRow[]>`
    select ${eventFields(sql)} from unnest(${authors}::text[]) author, lateral (
      select * from events where address = ${replaceableAddress(sql, kind, sql`author`)}
      order by created_at desc, id limit 1
    ) e where ${isVisible(sql, STRANGER)}`
  return rows.map(rowToEvent)
}

/**
 * Where to ask for a stranger's list: the living relays on which most of the newest relay lists were seen, and while
 * there are too few of those, the relays that were known first.
 */
export async function listCollectors(sql: Sql, limit: number): Promise<string[]> {
  const rows = await sql<{ url: string }[]>`
    select url from (
      (select a.url, count(*) as lists, a.id
        from (select seq from events where kind = ${RELAY_LIST} and not replaced order by created_at desc limit ${SAMPLED_LISTS}) e
        join sightings seen on seen.seq = e.seq
        join archive_relays a on a.id = seen.relay_id and not a.private
        where not exists (select from relays r where r.url = a.url and not r.online)
        group by a.url, a.id)
      union all
      (select url, 0, id from relays
        where network = 'clearnet' and not alias and coalesce(online, source = 'seed') order by id limit ${limit})
    ) found group by url order by max(lists) desc, min(id) limit ${limit}`
  return rows.map(({ url }) => url)
}

/** The ids of the author's own versions of a list that are dated up to `until`, newest first. */
export async function versionIds(
  sql: Sql,
  {
    author,
    kind,
    until,
    limit,
    viewer,
  }: { author: string; kind: number; until: number; limit: number; viewer: Viewer },
): Promise<string[]> {
  const rows = await sql<{ id: string }[]>`
    select encode(e.id, 'hex') as id from events e
    where address = ${replaceableAddress(sql, kind, sql`${author}::text`)} and created_at <= ${until}
      and ${isVisible(sql, viewer)}
    order by created_at desc, e.id limit ${limit}`
  return rows.map(({ id }) => id)
}
