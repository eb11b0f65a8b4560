// NIP-85 assertions, which are among the bot's own events.
import { hash } from 'node:crypto'
import { type NostrEvent, tagValue } from '../../nostr/event.js'
import { readState, writeState } from '../cluster/service-state.js'
import type { Sql } from '../database.js'

export const ASSERTION_KIND = 30_382

/** How far along the changes of rank a key has got. */
export interface Progress {
  key: string
  cursor: number
}

export async function signingProgress(sql: Sql): Promise<Progress | undefined> {
  return (await readState<Progress | null>(sql, 'assertions', 'signed')) ?? undefined
}

export const saveSigningProgress = (sql: Sql, progress: Progress | null): Promise<void> =>
  writeState(sql, 'assertions', 'signed', progress)

/** By subject, those that the key has made. */
export async function assertionsOn(sql: Sql, key: string, subjects: string[]): Promise<Map<string, NostrEvent>> {
  const addresses = subjects.map((subject) => hash('sha256', `${ASSERTION_KIND}:${key}:${subject}`))
  const rows = await sql<{ json: string }[]>`
    select json from own_events where address = any (array(select decode(hex, 'hex') from unnest(${addresses}::text[]) hex))`
  const events = rows.map(({ json }): NostrEvent => JSON.parse(json))
  return new Map(events.map((event) => [tagValue(event, 'd') ?? '', event]))
}

/** Stops serving up to `limit` of them, and says how many. */
export async function removeAssertions(sql: Sql, limit: number): Promise<number> {
  const { count } = await sql`
    delete from own_events where address = any (array(select address from own_events where kind = ${ASSERTION_KIND} limit ${limit}))`
  return count
}
