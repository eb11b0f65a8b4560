// Carrying out bans and requests to vanish. Each batch commits by itself, so a kill loses none of the work.
import type postgres from 'postgres'
import { now, pause } from '../../runtime/clock.js'
import type { Sql } from '../database.js'
import { tagHash } from '../publishing/outbox.js'
import type { Terms } from './terms.js'

/** Notified when there is something new to erase. */
export const ERASURES_CHANNEL = 'relaysonde_erasures'

/** Writers wait for one batch at most. */
const BATCH_EVENTS = 1000
const MARKS_AT_ONCE = 20

interface Due {
  mark: number
  target: string
  until: number | null
}

/** The bot's messages to a key, and its results, which quote the key's requests. */
async function eraseOwnEventsTo(sql: Sql, { target, until }: Due): Promise<void> {
  await sql`
    with forgotten as (delete from correspondents where pubkey = decode(${target}, 'hex'))
    delete from own_events where tag_hashes && ${[tagHash('p', target)]}::text[]
      and (kind in (4, 1059) or kind between 6000 and 7000) and created_at <= ${until ?? Number.MAX_SAFE_INTEGER}`
}

/**
 * Erases a batch for each of a few marks, or for `only` one, and resolves to how many events went: undefined if nothing
 * was due. Those that have had least go first, so that a large erasure holds no small one up. After each batch it rests
 * for half as long as that took, which leaves the archive's writers a third of the time or more.
 */
export async function eraseSome(
  sql: Sql,
  terms: Terms,
  signal: AbortSignal,
  only?: number,
): Promise<number | undefined> {
  const due = await sql<Due[]>`
    select mark, encode(target, 'hex') as target, until from erasures
    where state = 'due' ${only === undefined ? sql`` : sql`and mark = ${only}`} order by erased, mark limit ${MARKS_AT_ONCE}`
  let total = 0
  for (const each of due) {
    signal.throwIfAborted()
    const startedAt = performance.now()
    await eraseOwnEventsTo(sql, each)
    const [{ erased }] = await sql<[{ erased: number }]>`
      select erase_events(${each.mark}, ${BATCH_EVENTS}, ${terms.comparedSince}, ${Date.now()}) as erased`
    total += erased
    await pause((performance.now() - startedAt) / 2, signal)
  }
  return due.length > 0 ? total : undefined
}

/** About how many events are left to erase, in all or for `only` one mark. Gift wraps are not counted. */
export async function eventsToErase(sql: Sql, only?: number): Promise<number> {
  const [{ events }] = await sql<[{ events: number }]>`
    select count(*) as events from erasures, lateral (
      select from events where pubkey = target and (until is null or created_at <= until and kind <> 62) offset 0) e
    where state = 'due' ${only === undefined ? sql`` : sql`and mark = ${only}`}`
  return events
}

/** How many events were ever erased for the marks that stand, or for `only` one. */
export async function erasedFor(sql: Sql, only?: number): Promise<number> {
  const [{ erased }] = await sql<[{ erased: number }]>`
    select coalesce(sum(erased), 0)::bigint as erased from erasures where ${only === undefined ? sql`true` : sql`mark = ${only}`}`
  return erased
}

/** Notes a request to vanish that was sent to the bot itself. */
export async function markVanished(sql: postgres.Sql, pubkey: string, until: number): Promise<void> {
  await sql.batch([
    sql`select lock_archive()`,
    sql`select mark_vanished(decode(${pubkey}, 'hex'), ${until}, 'due', ${now()})`,
  ])
}

/**
 * Hides what archived requests to vanish from this host are about, if they were stored before it was the bot's. Resolves
 * to how many keys' requests only hide.
 */
export async function holdStoredRequests(sql: postgres.Sql, { ownHost }: Terms): Promise<number> {
  const [, , [{ held }]] = await sql.batch([
    sql`select lock_archive()`,
    sql`
      select count(mark_vanished(pubkey, dated, 'held', ${now()})) from (
        select pubkey, max(created_at) as dated from events e where kind = 62 and ${ownHost !== null}
          and not exists (select from erasures where target = pubkey and type = 'vanish' and until >= created_at)
          and asks_to_vanish(tags, ${ownHost}) group by 1
      ) requests`,
    sql<[{ held: number }]>`select count(*) as held from erasures where state = 'held'`,
  ])
  return held
}

/** Has the requests that only hide carried out, and says how many they are. */
export async function releaseHeldRequests(sql: postgres.Sql, terms: Terms): Promise<number> {
  await holdStoredRequests(sql, terms)
  return (await sql`update erasures set state = 'due' where state = 'held'`).count
}

/** Forgets sightings of events that are kept out, once the loop compares their seconds no more. */
export async function prunePassedOver(sql: Sql, { comparedSince }: Terms): Promise<void> {
  await sql`delete from passed_over where created_at < ${comparedSince}`
}
