// Who may be handed which event. The own relay and the jobs share this one rule.
import type postgres from 'postgres'
import { isProtected, type NostrEvent } from '../../nostr/event.js'
import { now } from '../../runtime/clock.js'
import type { Sql } from '../database.js'
import { tagHash } from '../publishing/outbox.js'

/** Direct messages, gift wraps, and the seals and rumours that should never have left a wrap. */
export const PRIVATE_KINDS = [4, 13, 14, 15, 1059]

export interface Audience {
  /** The keys that the reader has shown to be theirs; none for a stranger. */
  pubkeys: string[]
  /** `http.public_url`: a request to vanish counts if it names that host, or all relays. */
  publicUrl: string | null
  /** The reader's own replaced events too. */
  oldVersions?: boolean
}

/** Whether a reader who has shown these keys may have an event that is in force. `isVisible` says the same in SQL. */
export function mayRead(event: NostrEvent, pubkeys: string[]): boolean {
  if (pubkeys.includes(event.pubkey)) return true
  if (isProtected(event)) return false
  const isRecipient = ([name, key = '']: string[]): boolean => name === 'p' && pubkeys.includes(key)
  return !PRIVATE_KINDS.includes(event.kind) || event.tags.some(isRecipient)
}

const isPublicKind = (sql: Sql): postgres.Fragment => sql`e.kind <> all (${PRIVATE_KINDS}::integer[])`
const isAuthor = (sql: Sql, pubkeys: string[]): postgres.Fragment =>
  sql`encode(e.pubkey, 'hex') = any (${pubkeys}::text[])`

/** A condition on `events` under the alias `e`. */
export function isVisible(sql: Sql, audience: Audience): postgres.Fragment {
  const { pubkeys } = audience
  const isPublic = sql`not e.protected and ${isPublicKind(sql)}`
  if (pubkeys.length === 0) return sql`${isPublic} and ${isInForce(sql, audience)}`
  return sql`(${isPublic} or ${isAuthor(sql, pubkeys)} or not e.protected and exists (
      select from jsonb_array_elements(e.tags) tag where tag ->> 0 = 'p' and tag ->> 1 = any (${pubkeys}::text[])))
    and ${isInForce(sql, audience)}`
}

/** A condition on `own_events` under the alias `e`. The bot's direct messages are as private as anyone's. */
export function isOwnVisible(sql: Sql, { pubkeys }: Audience): postgres.Fragment {
  const asRecipient = pubkeys.map((pubkey) => tagHash('p', pubkey))
  const isParty = pubkeys.length > 0 && sql`${isAuthor(sql, pubkeys)} or e.tag_hashes && ${asRecipient}::text[]`
  return sql`(${isPublicKind(sql)} or ${isParty || sql`false`}) and (e.expires_at is null or e.expires_at > ${now()})
    and not exists (
      select from events newer where newer.address = e.address and newer.created_at >= e.created_at
        and (newer.created_at > e.created_at or newer.id < e.id) offset 0)`
}

/**
 * The part of `isVisible` that leaves privacy aside. `offset 0` keeps each test an index look-up for one event. Ephemeral
 * events (kinds 20000 to 29999) were meant for whoever listened at the time, but an older database may hold some.
 */
export function isInForce(sql: Sql, { pubkeys, publicUrl, oldVersions }: Audience): postgres.Fragment {
  const host = publicUrl && new URL(publicUrl).host
  return sql`
    e.kind / 10000 <> 2 and (e.expires_at is null or e.expires_at > ${now()})
    and ${oldVersions ? sql`(not e.replaced or ${isAuthor(sql, pubkeys)})` : sql`not e.replaced`}
    and (e.address is null or not exists (
        select from own_events newer where newer.address = e.address
          and (newer.created_at > e.created_at or newer.created_at = e.created_at and newer.id < e.id) offset 0
      ) and not exists (
        select from event_deletions d where d.target = e.address and d.pubkey = e.pubkey and d.created_at >= e.created_at
        offset 0))
    and (e.kind in (5, 62) or not exists (
      select from event_deletions d where d.target = e.id and d.pubkey = e.pubkey offset 0))
    and (e.kind = 62 or not exists (
      select from (select created_at, tags from events where kind = 62 and pubkey = e.pubkey offset 0) vanish,
        jsonb_array_elements(vanish.tags) tag
      where vanish.created_at >= e.created_at and tag ->> 0 = 'relay'
        and (tag ->> 1 = 'ALL_RELAYS' or lower(split_part(tag ->> 1, '/', 3)) = ${host}) offset 0))`
}

/** Those of `ids` (lower-case hex) that are in the archive and may be handed to the audience, in the order given. */
export async function visibleIds(sql: Sql, ids: string[], audience: Audience): Promise<string[]> {
  const rows = await sql<{ id: string }[]>`
    select given.id from unnest(${ids}::text[]) with ordinality given (id, position),
      lateral (select from events e where e.id = decode(given.id, 'hex') and ${isVisible(sql, audience)} offset 0) e
    order by position`
  return rows.map(({ id }) => id)
}
