// What the operator keeps out of the archive.
import type postgres from 'postgres'
import { now } from '../../runtime/clock.js'
import type { Sql } from '../database.js'
import { ERASURES_CHANNEL } from './erasing.js'
import type { Terms } from './terms.js'

export const MAX_REASON_LENGTH = 500

/** `target` is a hex id or key. */
export type Banned = { type: 'event' | 'person'; target: string } | { type: 'kind'; target: number }

export type Ban = Banned & {
  reason: string | null
  bannedAt: number
  /** Events that were erased for it so far. */
  erased: number
  /** Whether there may be more to erase. They are hidden meanwhile. */
  erasing: boolean
}

const targetOf = (sql: Sql, { type, target }: Banned): postgres.Fragment =>
  type === 'kind' ? sql`int4send(${target}::integer)` : sql`decode(${target}::text, 'hex')`

/**
 * Keeps it out from now on, and resolves to the ban's mark. An event is gone when this resolves, and a person's events
 * are hidden until `eraseSome` has got to them. Events of a kind stay. To ban again changes only the reason.
 */
export async function ban(
  sql: postgres.Sql,
  banned: Banned,
  reason: string | null,
  terms: Terms,
): Promise<{ mark: number; erasedBefore: number }> {
  const { type } = banned
  const target = targetOf(sql, banned)
  const [, [{ mark, erased }]] = await sql.batch([
    sql`select lock_archive()`,
    sql<[{ mark: number; erased: number }]>`
      insert into erasures as old (type, target, reason, state, made_at)
      values (${type}, ${target}, ${reason}, ${type === 'kind' ? 'done' : 'due'}, ${now()})
      on conflict (target, type) do update set reason = coalesce(excluded.reason, old.reason)
      returning mark, erased, pg_notify(${ERASURES_CHANNEL}, '')`,
    sql`
      with own as (delete from own_events where id = ${target} and ${type === 'event'})
      select erase_events(mark, 2, ${terms.comparedSince}, ${Date.now()}) from erasures
      where target = ${target} and type = 'event' and ${type === 'event'}`,
  ])
  return { mark, erasedBefore: erased }
}

/** Says whether there was such a ban. What was erased comes back only if a relay still has it. */
export async function unban(sql: postgres.Sql, banned: Banned): Promise<boolean> {
  const isIt = sql`type = ${banned.type} and target = ${targetOf(sql, banned)}`
  const [, lifted] = await sql.batch([
    sql`select lock_archive()`,
    sql`delete from erasures where ${isIt} returning 1`,
    reopening(sql, isIt),
  ])
  return lifted.length > 0
}

/** Has relays read again where `storage.exclude` kept out what it no longer names. */
export async function reopenUnexcluded(sql: postgres.Sql, { exclude }: Terms): Promise<void> {
  const isLifted = sql`not (
    type = 'kind' and target in (select int4send(kind) from unnest(${exclude.kinds}::integer[]) kind)
    or type = 'person' and encode(target, 'hex') = any (${exclude.authors}::text[])
    or exists (select from erasures x where (x.target, x.type) = (kept_out.target, kept_out.type)))`
  if ((await sql`select from kept_out where ${isLifted} limit 1`).length === 0) return
  await sql.batch([sql`select lock_archive()`, reopening(sql, isLifted)])
}

/** Takes the seconds in which events were kept out for these rules out of the coverage, as a removal does. */
function reopening(sql: Sql, rules: postgres.Fragment): postgres.PendingQuery<postgres.Row[]> {
  return sql`
    with lifted as (
      delete from kept_out where ${rules} returning relay_id, seconds
    )
    select reopen_seconds(relay_id, range_agg(seconds), ${Date.now()}) from lifted group by relay_id order by relay_id`
}

/** Newest first. */
export async function listBans(sql: Sql, type?: Banned['type']): Promise<Ban[]> {
  const rows = await sql<(Omit<Ban, 'target'> & { target: string })[]>`
    select type, encode(target, 'hex') as target, reason, made_at as "bannedAt", erased, state <> 'done' as erasing
    from erasures where type <> 'vanish' ${type ? sql`and type = ${type}` : sql``} order by mark desc`
  return rows.map((row) =>
    row.type === 'kind'
      ? { ...row, type: 'kind', target: Number.parseInt(row.target, 16) }
      : { ...row, type: row.type },
  )
}

/** Those of the keys that are banned. */
export async function bannedAmong(sql: Sql, pubkeys: string[]): Promise<Set<string>> {
  const rows = await sql<{ pubkey: string }[]>`
    select pubkey from unnest(${pubkeys}::text[]) pubkey
    where exists (select from erasures where target = decode(pubkey, 'hex') and type = 'person' offset 0)`
  return new Set(rows.map(({ pubkey }) => pubkey))
}
