import type { NostrEvent } from '../../nostr/event.js'
import { idPages } from '../../nostr/packed-ids.js'
import type { Sql } from '../database.js'
import { eventBatchesById } from './events.js'

const PAGE = 500

/** The archived events among packed and sorted `ids`, in that order. No rule on who may see them is applied. */
export async function* packedEvents(sql: Sql, ids: Buffer): AsyncGenerator<NostrEvent[]> {
  for (const page of idPages(ids, PAGE)) yield* eventBatchesById(sql, page)
}
