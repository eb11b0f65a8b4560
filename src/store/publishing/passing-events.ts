// Events that are not stored reach the live subscribers of every process by NOTIFY alone.
import type { NostrEvent } from '../../nostr/event.js'
import type { Database, Sql } from '../database.js'

const CHANNEL = 'relaysonde_passing_events'
/** A payload holds 8,000 bytes. The pieces of one statement arrive together and in order. */
const PIECE = 7900

export async function announcePassing(sql: Sql, events: NostrEvent[]): Promise<void> {
  const text = Buffer.from(JSON.stringify(events)).toString('base64')
  const count = Math.ceil(text.length / PIECE)
  const pieces = Array.from({ length: count }, (_, at) => `${at} ${count} ${text.slice(at * PIECE, (at + 1) * PIECE)}`)
  await sql`select count(pg_notify(${CHANNEL}, piece)) from unnest(${pieces}::text[]) piece`
}

/** Resolves to the function that stops listening. */
export function hearPassing(db: Database, onEvents: (events: NostrEvent[]) => void): Promise<() => void> {
  let pieces: string[] = []
  return db.listen(CHANNEL, (payload) => {
    const [at, count, text = ''] = payload.split(' ')
    if (at === '0') pieces = []
    if (pieces.push(text) === Number(count)) onEvents(JSON.parse(Buffer.from(pieces.join(''), 'base64').toString()))
  })
}
