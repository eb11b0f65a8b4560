import type postgres from 'postgres'
import type { NostrEvent } from '../../nostr/event.js'
import { DAY, HOUR, now } from '../../runtime/clock.js'
import { type EventRow, eventFields, rowToEvent } from '../archive/events.js'
import { decoded } from '../archive/filter-sql.js'
import { isVisible, STRANGER } from '../archive/visibility.js'
import type { Sql } from '../database.js'
import { lockConsensus } from './relay-states.js'

const AT_ONCE = 100

/** Each is looked up daily, and hourly while it has no name. Those with the most reports come first. */
export async function monitorsToName(sql: Sql): Promise<string[]> {
  const rows = await sql<{ pubkey: string }[]>`
    select encode(pubkey, 'hex') as pubkey from monitors
    where name_sought_at < ${now()}::bigint - case when name is null then ${HOUR}::bigint else ${DAY}::bigint end
    order by relay_count desc limit ${AT_ONCE}`
  return rows.map(({ pubkey }) => pubkey)
}

export async function archivedProfiles(sql: Sql, pubkeys: string[]): Promise<NostrEvent[]> {
  if (pubkeys.length === 0) return []
  const rows = await sql<EventRow[]>`
    select ${eventFields(sql)} from events e
    where e.pubkey = any (array(${decoded(sql, pubkeys)})) and e.kind = 0 and ${isVisible(sql, STRANGER)}`
  return rows.map(rowToEvent)
}

export async function saveNames(pool: postgres.Sql, names: { pubkey: string; name: string | null }[]): Promise<void> {
  await pool.begin(async (sql) => {
    await lockConsensus(sql)
    await sql`
      update monitors m set name = given.name, name_sought_at = ${now()}
      from json_to_recordset(${JSON.stringify(names)}::text::json) given (pubkey text, name text)
      where m.pubkey = decode(given.pubkey, 'hex')`
  })
}

export async function monitorNames(sql: Sql, pubkeys: string[]): Promise<Map<string, string>> {
  const rows = await sql<{ pubkey: string; name: string }[]>`
    select encode(pubkey, 'hex') as pubkey, name from monitors
    where pubkey = any (array(${decoded(sql, pubkeys)})) and name is not null`
  return new Map(rows.map(({ pubkey, name }) => [pubkey, name]))
}
