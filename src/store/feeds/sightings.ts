// Where people's notes were seen, and how far a relay has been read.
import type { Span } from '../../nostr/spans.js'
import { HOUR, now } from '../../runtime/clock.js'
import type { Sql } from '../database.js'

const NOTE = 1
/** Of one author in one span, so that a bot among the follows costs little. */
const MOST_NOTES = 200
/** A relay that was last read before that is not being kept up with. */
const READING_SECONDS = HOUR

export interface SeenNote {
  id: string
  author: string
  createdAt: number
  /** `archive_relays` ids. Relays that only encrypted jobs named are left out. */
  relays: number[]
}

/** The authors' notes that were seen on some relay, and on none of `except`. Newest first. */
export async function notesSeenElsewhere(
  sql: Sql,
  authors: string[],
  span: Span,
  except: number[],
): Promise<SeenNote[]> {
  return sql<SeenNote[]>`
    select encode(e.id, 'hex') as id, author, e.created_at as "createdAt", to_json(seen.relays) as relays
    from unnest(${authors}::text[]) author, lateral (
      select id, seq, created_at from events
      where pubkey = decode(author, 'hex') and not replaced and kind = ${NOTE}
        and created_at between ${span.since} and ${span.until}
      order by created_at desc limit ${MOST_NOTES}
    ) e, lateral (
      select array_agg(relay_id) as relays from sightings
      where seq = e.seq and relay_id not in (select id from archive_relays where private)
    ) seen
    where not seen.relays && ${except}::integer[]
    order by e.created_at desc, e.id`
}

export interface ReadRelay {
  id: number
  url: string
  /** The seconds in which its notes are known. Null unless the archive is keeping up with it. */
  read: Span[] | null
}

/**
 * Those of the relays that the archive knows. One that is followed live is ahead of its coverage, so it counts as read
 * up to its newest event.
 */
export async function readRelays(sql: Sql, urls: string[]): Promise<ReadRelay[]> {
  return sql<ReadRelay[]>`
    select a.id, a.url, (
      select json_agg(json_build_object('since', lower(span), 'until', case
        when upper(span) < upper(c.covered) then upper(span) - 1
        else greatest(upper(span) - 1, (select max(created_at) from sightings where relay_id = a.id and created_at <= ${now()}))
      end))
      from sync_coverage c, unnest(c.covered) span
      where c.relay_id = a.id and a.failures = 0 and c.updated_at > ${now() - READING_SECONDS}
        and not c.filter ? 'authors' and coalesce(c.filter -> 'kinds' @> to_jsonb(${NOTE}::integer), true)
    ) as read
    from unnest(${urls}::text[]) given (url), lateral (select * from archive_relays where url = given.url and not private offset 0) a`
}

/** Whether the archive has a note from `since` or later. */
export async function hasNotesSince(sql: Sql, since: number): Promise<boolean> {
  const rows = await sql`
    select from events where kind = ${NOTE} and not replaced and created_at >= ${since} order by created_at desc limit 1`
  return rows.length > 0
}
