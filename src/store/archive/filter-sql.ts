// The conditions of a NIP-01 filter on one row, under the alias `e`.
import type postgres from 'postgres'
import type { EventFilter } from '../../nostr/filter.js'
import { storableText } from '../../verifier/event-columns.js'
import type { Sql } from '../database.js'
import { tagHash } from '../publishing/outbox.js'

type Fragment = postgres.Fragment

/** A select of one column, `value`. One text is far cheaper to send than an array. */
export const decoded = (sql: Sql, hex: Iterable<string>): Fragment =>
  sql`select decode(string_to_table(${[...hex].join()}::text, ','), 'hex') as value`

function matchesColumns(sql: Sql, { ids, authors, kinds, since, until }: EventFilter): Fragment {
  return sql`e.created_at between ${since} and ${until}
    ${kinds ? sql`and e.kind = any (${[...kinds]}::integer[])` : sql``}
    ${authors ? sql`and (e.pubkey in (${decoded(sql, authors)})) is true` : sql``}
    ${ids ? sql`and (e.id in (${decoded(sql, ids)})) is true` : sql``}`
}

/** For `events`. The tag index holds hashes, so the event's own tags have the last word. */
export function matchesArchived(sql: Sql, filter: EventFilter): Fragment {
  return [...filter.tags].reduce(
    (before, [letter, values]) => {
      const wanted = JSON.stringify(Object.fromEntries([...values].map((value) => [storableText(value), 1])))
      return sql`${before} and exists (
        select from (select jsonb_array_elements(e.tags) as tag) tags
        where tag ->> 0 = ${letter} and (select ${wanted}::text::jsonb) ? (tag ->> 1) offset 0)`
    },
    matchesColumns(sql, filter),
  )
}

/** For `own_events`. */
export function matchesOwn(sql: Sql, filter: EventFilter): Fragment {
  return [...filter.tags].reduce(
    (before, [letter, values]) => {
      const wanted = JSON.stringify(Object.fromEntries([...values].map((value) => [tagHash(letter, value), 1])))
      return sql`${before} and (select ${wanted}::text::jsonb) ?| e.tag_hashes`
    },
    matchesColumns(sql, filter),
  )
}
