// Zaps by their senders. Anyone can write a receipt that names a sender, so the sender's signed request has to be in it.
import { tagValue } from '../../nostr/event.js'
import type { Span } from '../../nostr/spans.js'
import { ZAP_RECEIPT_KIND, zapRequestIn } from '../../nostr/zap.js'
import { chunks } from '../../runtime/chunks.js'
import { isVisible, STRANGER } from '../archive/visibility.js'
import type { Sql } from '../database.js'

const MOST_OF_A_SENDER = 5
const MOST_REMEMBERED = 100_000
const CHECKED_AT_ONCE = 100

export interface Zap {
  sender: string
  note: string
  createdAt: number
}

/** By the id of the receipt, which never changes its meaning; null for one that proves nothing. */
const checked = new Map<string, Zap | null>()

async function check(sql: Sql, ids: string[]): Promise<Map<string, Zap | null>> {
  const receipts = await sql<{ id: string; tags: string[][] }[]>`
    select given.id, e.tags from unnest(${ids}::text[]) given (id),
      lateral (select tags from events where id = decode(given.id, 'hex') offset 0) e`
  return new Map(
    receipts.map((receipt) => {
      const request = zapRequestIn(receipt)
      const note = request && tagValue(request, 'e')
      return [receipt.id, request && note ? { sender: request.pubkey, note, createdAt: request.created_at } : null]
    }),
  )
}

/** The senders' newest zaps of events, and `most` of them in all. */
export async function zapsBy(sql: Sql, senders: string[], { since, until }: Span, most: number): Promise<Zap[]> {
  const receipts = await sql<{ id: string; sender: string }[]>`
    select encode(e.id, 'hex') as id, sender from (
      select sender, t.seq from unnest(${senders}::text[]) sender, lateral (
        select seq, created_at from tag_index
        where tag = tag_key('P', sender) and kind = ${ZAP_RECEIPT_KIND} and created_at between ${since} and ${until}
        order by created_at desc limit ${MOST_OF_A_SENDER}
      ) t order by t.created_at desc limit ${most}
    ) newest, lateral (select id from events e where seq = newest.seq and ${isVisible(sql, STRANGER)} offset 0) e`
  if (checked.size > MOST_REMEMBERED) checked.clear()
  const unchecked = receipts.map(({ id }) => id).filter((id) => !checked.has(id))
  const found = new Map(receipts.map(({ id }) => [id, checked.get(id)]))
  for (const ids of chunks(unchecked, CHECKED_AT_ONCE)) {
    for (const [id, zap] of await check(sql, ids)) {
      found.set(id, zap)
      checked.set(id, zap)
    }
  }
  return receipts.flatMap(({ id, sender }) => {
    const zap = found.get(id)
    return zap?.sender === sender ? zap : []
  })
}
