import type postgres from 'postgres'
import type { Selection } from '../../nostr/selection.js'
import type { Span } from '../../nostr/spans.js'
import { now } from '../../runtime/clock.js'
import type { Sql } from '../database.js'

// Ids are sent as one string of hex, which is far cheaper than an array.

const NOTHING = Buffer.alloc(0)

function selected(sql: Sql, { kinds, authors }: Selection): postgres.Fragment {
  const keys = sql`array(select decode(key, 'hex') from unnest(${authors ?? []}::text[]) key)`
  return sql`${kinds ? sql`e.kind = any (${kinds}::integer[])` : sql`true`}
    and ${authors ? sql`e.pubkey = any (${keys})` : sql`true`}`
}

/** The id of a relay in `archive_relays`. It stays private only while every sync of it was. */
export async function archiveRelayId(sql: Sql, url: string, isPrivate: boolean): Promise<number> {
  // Updating first spares the identity, which an insert uses up even when it conflicts.
  const [{ id }] = await sql<[{ id: number }]>`
    with known as (update archive_relays set private = private and ${isPrivate} where url = ${url} returning id),
    added as (
      insert into archive_relays as old (url, private) select ${url}, ${isPrivate} where not exists (select from known)
      on conflict (url) do update set private = old.private and excluded.private returning id
    ) select id from known union all select id from added`
  return id
}

/** The id and signature, 96 bytes each, of those of `ids` that the archive has. */
export async function heldSignatures(sql: Sql, ids: string[]): Promise<Buffer> {
  const [{ held }] = await sql<[{ held: Buffer | null }]>`
    select string_agg(id || sig, '') as held from held_events(decode(${ids.join('')}, 'hex'))`
  return held ?? NOTHING
}

/** Those of `ids` that the archive has and the filter matches, as negentropy items in no order. */
export async function heldItems(sql: Sql, ids: string[], filter: Selection & Span): Promise<Buffer> {
  const [{ items }] = await sql<[{ items: Buffer | null }]>`
    select string_agg(int8send(created_at) || id, '') as items from held_events(decode(${ids.join('')}, 'hex')) e
    where created_at between ${filter.since} and ${filter.until} and ${selected(sql, filter)}`
  return items ?? NOTHING
}

/** Records that a relay holds these archived events. */
export async function insertSightings(
  sql: Sql,
  relayId: number,
  seen: { ids: string[]; times: number[] },
): Promise<void> {
  await sql`
    select insert_event_relay(
      array(select split_ids(decode(${seen.ids.join('')}, 'hex'))), ${`{${seen.times.join()}}`}::text::bigint[],
      ${relayId}, ${now()})`
}

/** The newest `limit` events under the filter that were seen on a relay, as sorted negentropy items. */
export async function relayItems(sql: Sql, relayId: number, filter: Selection & Span, limit: number): Promise<Buffer> {
  const isNarrow = filter.kinds !== undefined || filter.authors !== undefined
  const narrowed = sql`and exists (
    select from events e
    where e.id = event_id and e.created_at between ${filter.since} and ${filter.until} and ${selected(sql, filter)})`
  const [{ items }] = await sql<[{ items: Buffer | null }]>`
    select string_agg(int8send(created_at) || event_id, '' order by created_at, event_id) as items from (
      select created_at, event_id from events_relays
      where relay_id = ${relayId} and created_at between ${filter.since} and ${filter.until} ${isNarrow ? narrowed : sql``}
      order by created_at desc limit ${limit}
    ) newest`
  return items ?? NOTHING
}
