import type postgres from 'postgres'
import type { NostrEvent } from '../../nostr/event.js'
import { type EventColumns, eventsAt } from '../../verifier/event-columns.js'
import type { Sql } from '../database.js'
import { NO_TERMS, type Terms, termsRow } from '../erasure/terms.js'
import { OPERATOR, type Owner, ownerRow } from './owner.js'
import { isVisible, STRANGER, type Viewer } from './visibility.js'

/** Every commit of new events is announced here, with the first and last of their seqs: "17 42". */
export const ARCHIVED_CHANNEL = 'relaysonde_archived'

/** What `eventFields` selects. */
export interface EventRow extends NostrEvent {
  exact: string | null
}

/** The select list that `rowToEvent` reads, for `events` under the alias `e`. */
export function eventFields(sql: Sql): postgres.Fragment {
  return sql`encode(e.id, 'hex') as id, encode(e.pubkey, 'hex') as pubkey, e.created_at, e.kind, e.tags, e.content,
    encode(e.sig, 'hex') as sig, e.exact`
}

/**
 * The JSON of an event of `events` under the alias `e`, which spares parsing it and writing it again. Its tags have a
 * space after each comma. Null for one that only `rowToEvent` gives as it was signed.
 */
export function eventJson(sql: Sql): postgres.Fragment {
  return sql`case when e.exact is null then concat(
    '{"id":"'::text, encode(e.id, 'hex'), '","pubkey":"'::text, encode(e.pubkey, 'hex'), '","created_at":'::text, e.created_at,
    ',"kind":'::text, e.kind, ',"tags":'::text, e.tags, ',"content":'::text, to_json(e.content), ',"sig":"'::text,
    encode(e.sig, 'hex'), '"}'::text) end`
}

/** The event exactly as it was signed. */
export function rowToEvent(row: EventRow): NostrEvent {
  const [tags, content] = row.exact === null ? [row.tags, row.content] : JSON.parse(row.exact)
  return { id: row.id, pubkey: row.pubkey, created_at: row.created_at, kind: row.kind, tags, content, sig: row.sig }
}

export interface Inserted {
  /** How many were new. */
  stored: number
  /** Those for which a customer's share has no room. */
  refused: { id: string; time: number }[]
  /** The ids of those that a ban, a request to vanish or `storage.exclude` kept out. */
  barred: string[]
}

export interface Conditions {
  terms?: Terms
  /** The ids of those that strangers were not offered. Any other that the archive has as restricted becomes public. */
  restricted?: Set<string>
  /** The customer whose encrypted job fetched the restricted ones. */
  reader?: string
}

/** Stores verified events, and that the relay with this `archive_relays` id has them. */
export async function insertEvents(
  sql: Sql,
  columns: EventColumns,
  relayId?: number,
  owner: Owner = OPERATOR,
  { terms = NO_TERMS, restricted, reader }: Conditions = {},
): Promise<Inserted> {
  const marks = restricted?.size ? `{${columns.ids.match(/.{64}/g)?.map((id) => restricted.has(id))}}` : null
  const [{ stored, refused, barred }] = await sql<[{ stored: number; refused: number[]; barred: number[] }]>`
    select * from insert_event(
      decode(${columns.ids}, 'hex'), decode(${columns.pubkeys}, 'hex'), decode(${columns.sigs}, 'hex'),
      ${columns.tags}::text::jsonb, ${columns.contents}::text, ${columns.contentStarts}::text::integer[],
      ${columns.times}::text::bigint[], ${columns.kinds}::text::integer[], ${columns.exacts}::text::text[],
      ${columns.addresses}::text::bytea[], ${columns.expirations}::text::bigint[],
      ${columns.protections}::text::boolean[], ${columns.sizes}::text::integer[],
      ${columns.superseded}::text::boolean[], ${marks}::text::boolean[], decode(${reader ?? null}::text, 'hex'),
      ${relayId ?? null}::integer, ${ownerRow(sql, owner)}, ${termsRow(sql, terms)}, ${Date.now()}::bigint)`
  return { stored, refused: eventsAt(columns, refused), barred: eventsAt(columns, barred).map(({ id }) => id) }
}

/** The archived events among `ids` (lower-case hex), in order of id. No rule on who may see them is applied. */
export async function eventsById(sql: Sql, ids: string[]): Promise<NostrEvent[]> {
  const rows = await sql<EventRow[]>`
    select ${eventFields(sql)} from events e
    where e.id = any (array(select decode(id, 'hex') from unnest(${ids}::text[]) id)) order by e.id`
  return rows.map(rowToEvent)
}

/** A batch ends with the event that takes it past this. */
const BATCH_BYTES = 16_000_000

/** As `eventsById`, for sorted `ids`, in as many batches as their size needs. */
export async function* eventBatchesById(sql: Sql, ids: string[]): AsyncGenerator<NostrEvent[]> {
  for (let left = ids; left.length > 0; ) {
    const rows = await sql<EventRow[]>`
      select ${eventFields(sql)} from (
        select *, sum(size) over (order by id) - size as bytes_before
        from events where id = any (array(select decode(id, 'hex') from unnest(${left}::text[]) id))
      ) e where bytes_before < ${BATCH_BYTES} order by e.id`
    const last = rows.at(-1)
    if (!last) return
    yield rows.map(rowToEvent)
    left = left.filter((id) => id > last.id)
  }
}

/**
 * The next events that a stranger may have, old versions too, in order of arrival. Start with a `cursor` of 0 and pass
 * back the one returned until `done`; nothing is missed, in whatever order writers commit. `sql` must be the pool.
 */
export async function eventsAfter(
  sql: Sql,
  cursor: number,
  limit: number,
): Promise<{ events: NostrEvent[]; cursor: number; done: boolean }> {
  const [{ horizon }] = await sql<[{ horizon: number }]>`select arrival_horizon() as horizon`
  const rows = await sql<(EventRow & { seq: number; isPublic: boolean })[]>`
    select ${eventFields(sql)}, e.seq, ${isVisible(sql, { ...STRANGER, oldVersions: 'all' })} as "isPublic" from (
      select *, sum(size) over (order by seq rows unbounded preceding) - size as bytes_before
      from events where seq > ${cursor} and seq <= ${horizon} order by seq limit ${limit}
    ) e where bytes_before < ${BATCH_BYTES} order by e.seq`
  const next = rows.at(-1)?.seq ?? Math.max(cursor, horizon)
  return { events: rows.filter(({ isPublic }) => isPublic).map(rowToEvent), cursor: next, done: next >= horizon }
}

export interface Sighting {
  url: string
  events: number
  firstSeen: number
  lastSeen: number
}

const LOCATE_NEWEST = 5000

/**
 * The relays on which the archive saw an event, or an author's newest 5,000 events: those with most come first. Only
 * events that the viewer may have are counted, in any version.
 */
export async function locate(
  sql: Sql,
  what: { id: string } | { pubkey: string },
  limit: number,
  viewer: Viewer = STRANGER,
): Promise<Sighting[]> {
  const wanted =
    'id' in what
      ? sql`select * from events where id = decode(${what.id}, 'hex')`
      : sql`select * from events where pubkey = decode(${what.pubkey}, 'hex')
          order by created_at desc limit ${LOCATE_NEWEST}`
  const rows = await sql<Sighting[]>`
    select r.url, count(*) as events, min(seen.seen_at) as "firstSeen", max(seen.last_seen_ms) / 1000 as "lastSeen"
    from (select seq from (${wanted}) e where ${isVisible(sql, { ...viewer, oldVersions: 'all' })} offset 0) e
    join sightings seen on seen.seq = e.seq
    join archive_relays r on r.id = seen.relay_id and not r.private
    group by r.url order by 2 desc, 4 desc, 1 limit ${limit}`
  return [...rows]
}
