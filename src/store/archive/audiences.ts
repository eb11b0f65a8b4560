// Changing the audience of events that are already archived.
import type postgres from 'postgres'
import { PRIVATE_KINDS } from '../../nostr/private-kinds.js'
import type { Sql } from '../database.js'

/** The next restricted events that were seen on a relay, in order of arrival. */
export function restrictedOn(
  sql: Sql,
  url: string,
  after: number,
  limit: number,
): Promise<{ seq: number; id: string }[]> {
  return sql`
    select seq, encode(id, 'hex') as id from events e
    where readers is not null and seq > ${after} and kind <> all (${PRIVATE_KINDS}::integer[])
      and exists (select from sightings s where s.seq = e.seq and s.relay_id = (select archive_relay_id(${url})) offset 0)
    order by seq limit ${limit}`
}

/** Says how many of them were restricted. */
export async function makePublic(sql: postgres.Sql, seqs: number[]): Promise<number> {
  if (seqs.length === 0) return 0
  const [, [{ count }]] = await sql.batch([
    sql`select lock_archive()`,
    sql<[{ count: number }]>`select make_public(${`{${seqs}}`}::text::bigint[]) as count`,
  ])
  return count
}

/** Sets whether a relay is to be asked again what it shows to strangers, and says whether that is a change. */
export async function setDoubted(sql: Sql, url: string, isDoubted: boolean): Promise<boolean> {
  const { count } =
    await sql`update archive_relays set doubted = ${isDoubted} where url = ${url} and doubted <> ${isDoubted}`
  return count > 0
}

/** A relay that an earlier version may have read with the bot's key. */
export interface Suspect {
  id: number
  url: string
  /** By the checks that are on record: true if any could read it, false if those with a verdict could not. */
  isReadable: boolean | null
  /** The ids of some of its newest events. */
  sample: string[]
}

/** Those of the config's `named` relays that events came from, and others that only the operator can have had read. */
export function suspectRelays(sql: Sql, named: string[], sampleSize: number): Promise<Suspect[]> {
  return sql`
    select id, url, "isReadable", array(
        select encode(e.id, 'hex') from sightings s, lateral (
          select id from events where seq = s.seq and kind <> all (${PRIVATE_KINDS}::integer[]) and not protected offset 0) e
        where s.relay_id = a.id order by s.created_at desc limit ${sampleSize}
      ) as sample
    from archive_relays a, lateral (
      select bool_or(m.readable) as "isReadable", count(r.id) > 0 as is_known
      from relays r left join relay_metadata m on m.relay_id = r.id where r.url = a.url
    ) checks
    where events > 0 and not private and (url = any (${named}::text[]) or "isReadable" is not true and (
      looped and not is_known or exists (
        select from sightings s where s.relay_id = a.id and (
          exists (select from events e where e.seq = s.seq and e.kept offset 0)
          or exists (select from kept_events k where k.seq = s.seq and k.customer = 0 offset 0)))))`
}

/**
 * Restricts the events up to `head` that were seen on these relays and on no other, but for imports. Says how many.
 *
 * Earlier versions noted only that the operator brought an event, not whether by `import` or by `sync`. If no more
 * events are so marked than ever came from no relay, all of them were imported. Otherwise none is taken to be.
 */
export async function restrictSeenOnlyOn(sql: postgres.Sql, relayIds: number[], head: number): Promise<number> {
  const closed = sql`${`{${relayIds}}`}::text::integer[]`
  const [, { count }] = await sql.batch([
    sql`select lock_archive()`,
    sql`
      with history as materialized (
        select brought = 0 as is_first_release, not (select upgraded from archive_state)
          and (select count(*) from events where kept) <= (select sum(added) from archive_growth) - brought as are_imports
        from (select sum(brought) as brought from archive_relays) relays
      ), doubted as (update archive_relays set doubted = true where id = any (${closed}))
      update events e set readers = '{}' from history
      where seq <= ${head} and readers is null
        and seq in (select seq from sightings where relay_id = any (${closed}))
        and not exists (select from sightings s where s.seq = e.seq and s.relay_id <> all (${closed}))
        and not (e.kept and are_imports)
        and not (is_first_release and exists (select from kept_events k where k.seq = e.seq and k.customer = 0))`,
  ])
  return count
}
