// People's rank, as the latest computation left it. While there is none, or `rank.enabled` is off, the table is empty.
import type postgres from 'postgres'
import { DAY, now } from '../../runtime/clock.js'
import type { PersonRank } from '../../shapes/person-rank.js'
import { decoded } from '../archive/filter-sql.js'
import { readState } from '../cluster/service-state.js'
import type { Sql } from '../database.js'

/** Notified after each computation that changed a rank or a count of followers. */
export const RANKED_CHANNEL = 'relaysonde_ranked'

/** A key that has lost its rank stays in the people's tier this long: follow lists get wiped, and then recovered. */
export const GRACE_SECONDS = 30 * DAY

/** The rank of a `bytea` key, such as `e.pubkey`, from 0 to 100. It costs one index look-up. */
export const rankOf = (sql: Sql, pubkey: postgres.Fragment): postgres.Fragment =>
  sql`coalesce((select ranked.rank from people ranked where ranked.pubkey = ${pubkey}), 0)`

/** Whether the events of a `bytea` key are in the people's tier. */
export const isPerson = (sql: Sql, pubkey: postgres.Fragment): postgres.Fragment =>
  sql`exists (select from people ranked where ranked.pubkey = ${pubkey} offset 0)`

/** Whether anyone has a rank. If not, a rank of 0 says nothing against a key. */
export async function hasRank(sql: Sql): Promise<boolean> {
  return (await sql`select from people where rank > 0 limit 1`).length > 0
}

export async function personRank(sql: Sql, pubkey: string): Promise<PersonRank> {
  const [row] = await sql<{ rank: number; followers: number }[]>`
    select rank, followers from people where pubkey = decode(${pubkey}, 'hex')`
  return { pubkey, rank: row?.rank ?? 0, followers: row?.followers ?? 0, kept: row !== undefined }
}

/** The ranks of those of the hex keys that have one. */
export async function ranksOf(sql: Sql, pubkeys: Iterable<string>): Promise<Map<string, number>> {
  const rows = await sql<{ pubkey: string; rank: number }[]>`
    select encode(pubkey, 'hex') as pubkey, rank from people
    where pubkey = any (array(${decoded(sql, pubkeys)})) and rank > 0`
  return new Map(rows.map(({ pubkey, rank }) => [pubkey, rank]))
}

export interface RankChange extends Omit<PersonRank, 'kept'> {
  /** The cursor to go on after. */
  changed: number
}

/**
 * The keys whose rank or followers changed after a cursor, which starts at 0. Within one computation the best ranked
 * come first. A key that has lost its rank is among them, with 0, for `GRACE_SECONDS`.
 */
export async function rankChanges(sql: Sql, after: number, limit: number): Promise<RankChange[]> {
  const rows = await sql<RankChange[]>`
    select encode(pubkey, 'hex') as pubkey, rank, followers, changed from people
    where changed > ${after} order by changed limit ${limit}`
  return [...rows]
}

/** What the latest computation was made from, and what it found. */
export interface Computation {
  /** When it ended. */
  at: number
  tookMs: number
  seeds: string[]
  /** The `seq` of the last event that it is sure to have seen. */
  head: number
  people: number
  lists: number
  follows: number
}

export const lastComputation = (sql: Sql): Promise<Computation | undefined> => readState(sql, 'rank', 'last')

/** With no grace: the archive has one tier again. */
export async function forgetRank(sql: Sql): Promise<void> {
  await sql`delete from people`
  await sql`delete from service_state where service = 'rank'`
  await sql`update archive_state set people_horizon = null where people_horizon is not null`
}

export interface Ranked {
  pubkey: string
  /** 1 to 100. */
  rank: number
  followers: number
  score: number
  sponsor: string | null
}

/**
 * Puts a whole ranking, given in batches, in the place of the last one, and says how many keys' rank or followers
 * changed. Readers see the one or the other. Rows that would come out much the same are not written.
 */
export function writeRanks(pool: postgres.Sql, batches: Iterable<Ranked[]>): Promise<number> {
  return pool.begin(async (sql) => {
    // One writer at a time, so that `changed` is in the order of commits. Readers are not held up.
    await sql`select pg_advisory_xact_lock('people'::regclass::oid::integer, 0)`
    await sql`
      create temporary table ranking (pubkey bytea, rank smallint, followers integer, score real, sponsor bytea)
      on commit drop`
    for (const batch of batches) {
      await sql`
        insert into ranking select decode(pubkey, 'hex'), rank, followers, score, decode(sponsor, 'hex')
        from json_to_recordset(${JSON.stringify(batch)}::text::json)
          given (pubkey text, rank smallint, followers integer, score real, sponsor text)`
    }
    await sql`analyze ranking`
    const [{ changes }] = await sql<[{ changes: number }]>`
      with differing as (
        select given.*, case when (held.rank, held.followers) = (given.rank, given.followers) then held.changed end as changed
        from ranking given left join people held using (pubkey)
        where (held.rank, held.followers, held.sponsor) is distinct from (given.rank, given.followers, given.sponsor)
          or held.score not between 0.95 * given.score and 1.05 * given.score
        order by given.score desc
      ), written as (
        insert into people (pubkey, rank, followers, score, sponsor, changed)
        select pubkey, rank, followers, score, sponsor, coalesce(changed, nextval('people_changes')) from differing
        on conflict (pubkey) do update set rank = excluded.rank, followers = excluded.followers, score = excluded.score,
          sponsor = excluded.sponsor, changed = excluded.changed, lost_at = null
      )
      select count(*) as changes from differing where changed is null`
    const lost = await sql`
      update people held set rank = 0, followers = 0, score = 0, lost_at = ${now()}, changed = nextval('people_changes')
      where rank > 0 and not exists (select from ranking given where given.pubkey = held.pubkey)`
    await sql`delete from people where lost_at < ${now() - GRACE_SECONDS}`
    if (changes + lost.count > 0) await sql`select pg_notify(${RANKED_CHANNEL}, '')`
    return changes + lost.count
  })
}
