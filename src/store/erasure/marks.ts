// Bans, requests to vanish and deletions in the order in which they came, for whoever keeps copies of events elsewhere.
import type { Sql } from '../database.js'

/** Keys, ids and hashes are hex. `mark` is the cursor. */
export type Mark = { mark: number } & (
  | { type: 'event'; id: string }
  | { type: 'person'; pubkey: string }
  /** The key's events up to `until`, but for kind 62, and gift wraps to it up to then. */
  | { type: 'vanish'; pubkey: string; until: number }
  /**
   * A kind 5 by `pubkey`. `target` is an id, or the SHA-256 of an address (`kind:pubkey:d`) whose versions up to `until`
   * are meant. It counts for that key's events, but for kinds 5 and 62, and for gift wraps to it.
   */
  | { type: 'deletion'; pubkey: string; target: string; until: number }
)

/**
 * The next marks after `cursor`, which begins at 0. None is missed, whatever the writers do meanwhile. A ban is listed
 * until it is lifted, a request to vanish for ever, and a deletion while the archive holds its kind 5 or a dataset has
 * yet to apply it. One that is renewed with a later date comes again.
 */
export async function marksAfter(sql: Sql, cursor: number, limit: number): Promise<Mark[]> {
  const rows = await sql<{ found: Mark }[]>`
    select json_strip_nulls(found) as found from (
      (select mark, json_build_object(
          'mark', mark, 'type', type, case type when 'event' then 'id' else 'pubkey' end, encode(target, 'hex'), 'until', until
        ) as found
        from erasures where mark > ${cursor} and type <> 'kind' order by mark limit ${limit})
      union all
      (select mark, json_build_object(
          'mark', mark, 'type', 'deletion', 'pubkey', encode(pubkey, 'hex'), 'target', encode(target, 'hex'), 'until', created_at)
        from (
          select mark, pubkey, target, created_at from event_deletions
          union all select mark, pubkey, target, created_at from dropped_deletions
        ) deletions where mark > ${cursor} order by mark limit ${limit})
    ) marks order by mark limit ${limit}`
  return rows.map(({ found }) => found)
}

/** The cursor for a reader who begins now, and takes only events that are visible. */
export async function lastMark(sql: Sql): Promise<number> {
  const [{ mark }] = await sql<[{ mark: number }]>`
    select greatest((select max(mark) from erasures), (select max(mark) from event_deletions),
      (select max(mark) from dropped_deletions), 0) as mark`
  return mark
}
