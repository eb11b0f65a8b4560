// Direct messages that no relay has taken yet. The publisher says what relays answer, and the chat tries something else.
import type { NostrEvent } from '../../nostr/event.js'
import { MINUTE, now } from '../../runtime/clock.js'
import type { Sql } from '../database.js'
import type { Destination } from './outbox.js'

/** For a relay that says nothing, and for the other relays once one has refused. */
const PATIENCE_SECONDS = { silence: 30, refusal: 2 }
const CLAIM_SECONDS = 2 * MINUTE
const KEEP_SECONDS = 20 * MINUTE

export interface Refused extends Destination {
  reason: string
}

export interface Letter {
  id: string
  tries: number
  wrapKey: Uint8Array | null
  spare: string[]
}

export interface DueLetter extends Letter {
  event: NostrEvent
  refusals: Refused[]
}

export async function followLetter(sql: Sql, { id, tries, wrapKey, spare }: Letter): Promise<void> {
  const dueAt = spare.length > 0 ? now() + PATIENCE_SECONDS.silence : null
  await sql`
    insert into letters (id, written_at, due_at, tries, wrap_key, spare)
    values (decode(${id}, 'hex'), ${now()}, ${dueAt}, ${tries}, ${wrapKey && Buffer.from(wrapKey)}, ${spare}::text[])
    on conflict do nothing`
}

/** False if it was followed no longer. */
export async function forgetLetter(sql: Sql, id: string): Promise<boolean> {
  return (await sql`delete from letters where id = decode(${id}, 'hex')`).count > 0
}

export async function noteRefusal(sql: Sql, id: string, { url, trusted, reason }: Refused): Promise<void> {
  await sql`
    update letters set refusals = refusals || ${JSON.stringify([{ url, trusted, reason }])}::text::jsonb,
      due_at = case when refusals = '[]' then ${now() + PATIENCE_SECONDS.refusal} else due_at end
    where id = decode(${id}, 'hex')`
}

/** The one that has been due longest, which no other process is given for a while. One that was never published is not due. */
export async function claimDueLetter(sql: Sql): Promise<DueLetter | undefined> {
  const [row] = await sql<(Omit<DueLetter, 'event'> & { json: string })[]>`
    update letters set due_at = ${now() + CLAIM_SECONDS} where id = (
      select id from letters l where due_at <= ${now()} and exists (select from own_events where address = l.id offset 0)
      order by due_at limit 1 for update skip locked
    ) returning encode(id, 'hex') as id, tries, wrap_key as "wrapKey", spare, refusals,
      (select json from own_events where address = letters.id) as json`
  return row && { ...row, event: JSON.parse(row.json) }
}

export async function pruneLetters(sql: Sql): Promise<void> {
  await sql`delete from letters where written_at < ${now() - KEEP_SECONDS}`
}
