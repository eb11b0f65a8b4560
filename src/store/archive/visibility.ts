// Who may be handed which event. Every way out asks `isVisible`; test/privacy/ways-out.ts lists them.
import type postgres from 'postgres'
import { guardsContent, type NostrEvent, tagValues } from '../../nostr/event.js'
import { ADDRESSED_KINDS, PRIVATE_KINDS } from '../../nostr/private-kinds.js'
import { now } from '../../runtime/clock.js'
import type { Sql } from '../database.js'
import { tagHash } from '../publishing/outbox.js'

type Fragment = postgres.Fragment

export interface Viewer {
  /** The keys that the viewer has shown to be theirs; none for a stranger. */
  pubkeys: string[]
  /** Replaced events too: the viewer's own, or anyone's. */
  oldVersions?: 'own' | 'all'
}

/** Also for whatever goes where anyone can read it: a result in clear, a feed, a count, a file that is published. */
export const STRANGER: Viewer = { pubkeys: [] }

/** `events.readers`, as hex: null unless the event is restricted. */
export type Readers = string[] | null

/** `isVisible` for an event in hand that is known to be in force, as a live one is. */
export function mayRead(event: NostrEvent, readers: Readers, { pubkeys }: Viewer): boolean {
  const isViewer = (pubkey: string): boolean => pubkeys.includes(pubkey)
  if (isViewer(event.pubkey)) return true
  if (guardsContent(event)) return false
  if (ADDRESSED_KINDS.includes(event.kind)) return tagValues(event, 'p').some(isViewer)
  return !PRIVATE_KINDS.includes(event.kind) && (readers === null || readers.some(isViewer))
}

const keysOf = (sql: Sql, pubkeys: string[]): Fragment =>
  sql`array(select decode(key, 'hex') from unnest(${pubkeys}::text[]) key)`
const isPublicKind = (sql: Sql): Fragment => sql`e.kind <> all (${PRIVATE_KINDS}::integer[])`
const isAuthor = (sql: Sql, pubkeys: string[]): Fragment => sql`encode(e.pubkey, 'hex') = any (${pubkeys}::text[])`

/** Its author, or a recipient of a message that is not protected. */
const isParty = (sql: Sql, pubkeys: string[]): Fragment => sql`(${isAuthor(sql, pubkeys)}
  or not e.protected and e.kind = any (${ADDRESSED_KINDS}::integer[]) and exists (
    select from jsonb_array_elements(e.tags) tag where tag ->> 0 = 'p' and tag ->> 1 = any (${pubkeys}::text[])))`

/**
 * Whether the viewer may have an event: a condition on `events` under the alias `e`.
 *
 * Its author may have any that is in force. A protected one is for nobody else; a message is for its recipients too, and
 * a draft for nobody else; any other is for all to whom it was offered.
 */
export function isVisible(sql: Sql, viewer: Viewer): Fragment {
  const { pubkeys } = viewer
  const isOpen = sql`not e.protected and ${isPublicKind(sql)} and ${wasOfferedTo(sql, viewer)}`
  if (pubkeys.length === 0) return sql`${isOpen} and ${isInForce(sql, viewer)}`
  return sql`(${isOpen} or ${isParty(sql, pubkeys)}) and ${isInForce(sql, viewer)}`
}

/**
 * The part of `isVisible` that is about the event's source: it offered the event to strangers, or to a job of this viewer.
 * No other event may be sent to a relay, even for its author.
 */
export function wasOfferedTo(sql: Sql, { pubkeys }: Viewer): Fragment {
  if (pubkeys.length === 0) return sql`e.readers is null`
  return sql`(e.readers is null or e.readers && ${keysOf(sql, pubkeys)})`
}

/** Whether the viewer may know that an event is archived, though it may be hidden: for counts and digests of a backup. */
export function isKnownTo(sql: Sql, viewer: Viewer): Fragment {
  const isTheirs = viewer.pubkeys.length > 0 ? isParty(sql, viewer.pubkeys) : sql`false`
  return sql`(${wasOfferedTo(sql, viewer)} or ${isTheirs}) and not ${awaitsErasure(sql)}`
}

/** A condition on `own_events` under the alias `e`. The bot's direct messages are as private as anyone's. */
export function isOwnVisible(sql: Sql, { pubkeys }: Viewer): Fragment {
  const asRecipient = pubkeys.map((pubkey) => tagHash('p', pubkey))
  const isTheirs = pubkeys.length > 0 && sql`${isAuthor(sql, pubkeys)} or e.tag_hashes && ${asRecipient}::text[]`
  return sql`(${isPublicKind(sql)} or ${isTheirs || sql`false`}) and (e.expires_at is null or e.expires_at > ${now()})
    and not exists (
      select from events newer where newer.address = e.address and newer.created_at >= e.created_at
        and (newer.created_at > e.created_at or newer.id < e.id) offset 0)`
}

/** Its author is banned or has vanished, and the erasing has not got to it. */
const awaitsErasure = (sql: Sql): Fragment => sql`exists (
  select from erasures x where x.target = e.pubkey
    and (x.type = 'person' or x.type = 'vanish' and e.created_at <= x.until and e.kind <> 62) offset 0)`

/** A gift wrap is signed by a key that was thrown away, so its recipient deletes it (NIP-59). */
const isDeleted = (sql: Sql): Fragment => sql`exists (
  select from event_deletions d where d.target = e.id and (d.pubkey = e.pubkey
    or e.kind = 1059 and e.tags @> jsonb_build_array(jsonb_build_array('p', encode(d.pubkey, 'hex')))) offset 0)`

/**
 * The part of `isVisible` that leaves privacy aside. `offset 0` keeps each test an index look-up for one event. Ephemeral
 * events (kinds 20000 to 29999) were meant for whoever listened at the time, but an older database may hold some.
 */
export function isInForce(sql: Sql, { pubkeys, oldVersions }: Viewer): Fragment {
  const isCurrent = oldVersions === 'own' ? sql`(not e.replaced or ${isAuthor(sql, pubkeys)})` : sql`not e.replaced`
  return sql`
    e.kind / 10000 <> 2 and (e.expires_at is null or e.expires_at > ${now()})
    and ${oldVersions === 'all' ? sql`true` : isCurrent}
    and (e.address is null or not exists (
        select from own_events newer where newer.address = e.address
          and (newer.created_at > e.created_at or newer.created_at = e.created_at and newer.id < e.id) offset 0
      ) and not exists (
        select from event_deletions d where d.target = e.address and d.pubkey = e.pubkey and d.created_at >= e.created_at
        offset 0))
    and (e.kind in (5, 62) or not ${isDeleted(sql)})
    and not ${awaitsErasure(sql)}`
}

async function idsWhere(sql: Sql, ids: string[], condition: Fragment): Promise<string[]> {
  const rows = await sql<{ id: string }[]>`
    select given.id from unnest(${ids}::text[]) with ordinality given (id, position),
      lateral (select from events e where e.id = decode(given.id, 'hex') and ${condition} offset 0) e
    order by position`
  return rows.map(({ id }) => id)
}

/** Those of `ids` (lower-case hex) that are in the archive and may be handed to the viewer, in the order given. */
export function visibleIds(sql: Sql, ids: string[], viewer: Viewer): Promise<string[]> {
  return idsWhere(sql, ids, isVisible(sql, viewer))
}

/** Those of `ids` that may be sent to a relay in their author's name, in the order given. */
export function sendableIds(sql: Sql, ids: string[], author: string): Promise<string[]> {
  const viewer = { pubkeys: [author] }
  return idsWhere(sql, ids, sql`${wasOfferedTo(sql, viewer)} and ${isVisible(sql, viewer)}`)
}

/** Those of `ids` that are archived, and were offered neither to strangers nor to a job of this key. */
export function restrictedIds(sql: Sql, ids: string[], pubkey: string): Promise<string[]> {
  return idsWhere(sql, ids, sql`not ${wasOfferedTo(sql, { pubkeys: [pubkey] })}`)
}
