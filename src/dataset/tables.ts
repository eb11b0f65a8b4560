// The three tables: their columns, and what a file has to know of a row.
import { expirationOf, type NostrEvent } from '../nostr/event.js'
import { addressHash, deletedKeyOf, deletionTargets, keyOf } from './keys.js'
import type { TableName } from './manifest.js'

export interface EventRecord extends NostrEvent {
  seq: number
  first_seen: number | null
  /** As `events.exact`: the tags and content as they were signed, where the columns have U+FFFD in place of something. */
  exact: string | null
}

export interface SightingRecord {
  id: string
  relay: string
  seen_at: number
}

export interface CheckRecord {
  relay: string
  checked_at: number
  online: boolean | null
  readable: boolean | null
  writable: boolean | null
  rtt_open: number | null
  rtt_read: number | null
  rtt_write: number | null
  software: string | null
}

export interface Records {
  events: EventRecord
  sightings: SightingRecord
  checks: CheckRecord
}

/** A `name` is text that comes again and again. A question mark allows null. */
export type ColumnType = `${'text' | 'name' | 'int32' | 'int64' | 'boolean'}${'' | '?'}` | 'tags'

export interface Table<Row> {
  columns: Record<keyof Row & string, ColumnType>
  dateOf(row: Row): number
  /** About what the row takes in memory. */
  sizeOf(row: Row): number
  noteKeys?(row: Row, keys: Set<number>): void
  expiryOf?(row: Row): number | undefined
}

export const TABLES: { [Name in TableName]: Table<Records[Name]> } = {
  events: {
    columns: {
      id: 'text',
      pubkey: 'name',
      created_at: 'int64',
      kind: 'int32',
      tags: 'tags',
      content: 'text',
      sig: 'text',
      seq: 'int64',
      first_seen: 'int64?',
      exact: 'text?',
    },
    dateOf: (event) => event.created_at,
    sizeOf({ tags, content, exact }) {
      let size = 400 + content.length + (exact?.length ?? 0)
      for (const tag of tags) size += tag.reduce((sum, value) => sum + 20 + value.length, 20)
      return size
    },
    noteKeys(event, keys) {
      keys.add(keyOf(event.id)).add(keyOf(event.pubkey))
      const address = addressHash(event)
      if (address) keys.add(keyOf(address))
      for (const target of deletionTargets(event)) keys.add(deletedKeyOf(target))
    },
    expiryOf: expirationOf,
  },
  sightings: {
    columns: { id: 'name', relay: 'name', seen_at: 'int64' },
    dateOf: (sighting) => sighting.seen_at,
    sizeOf: () => 150,
    noteKeys: ({ id }, keys) => void keys.add(keyOf(id)),
  },
  checks: {
    columns: {
      relay: 'name',
      checked_at: 'int64',
      online: 'boolean?',
      readable: 'boolean?',
      writable: 'boolean?',
      rtt_open: 'int32?',
      rtt_read: 'int32?',
      rtt_write: 'int32?',
      software: 'name?',
    },
    dateOf: (check) => check.checked_at,
    sizeOf: ({ software }) => 200 + (software?.length ?? 0),
  },
}
