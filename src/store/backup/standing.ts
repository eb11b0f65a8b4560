// Standing backups: who has one, what is held for them, and what they have been told.
import type postgres from 'postgres'
import { FOLLOW_LIST, RELAY_LIST } from '../../nostr/relay-list.js'
import type { Cipher } from '../../nostr/signer.js'
import { now } from '../../runtime/clock.js'
import { isKnownTo } from '../archive/visibility.js'
import type { Sql } from '../database.js'
import { bytes } from '../jobs/jobs.js'
import { replaceableAddress } from '../people/lists.js'
import { byAuthor } from './backups.js'

/** So many of each list's newest versions are held ahead of all else, and its largest. */
const FIRST_VERSIONS = 8

export interface StandingBackup {
  pubkey: string
  until: number
  contact: { cipher?: Cipher; cameBy?: string[] }
  wiped: string | null
  isCut: boolean
  heldAt: number
  heldSeq: number
}

const fields = (sql: Sql): postgres.Fragment => sql`
  encode(s.pubkey, 'hex') as pubkey, until, contact, encode(wiped, 'hex') as wiped, is_cut as "isCut", held_at as "heldAt",
  held_seq as "heldSeq"`

const currentId = (sql: Sql, kind: number): postgres.Fragment => sql`(
  select id from events where address = ${replaceableAddress(sql, kind, sql`encode(s.pubkey, 'hex')`)}
  order by created_at desc, id limit 1)`

/** When the person's standing backup lapses, if they have one. */
export async function standingUntil(sql: Sql, pubkey: string): Promise<number | undefined> {
  const [row] = await sql<{ until: number }[]>`select until from standing_backups where pubkey = ${bytes(pubkey)}`
  return row?.until
}

export async function countStanding(sql: Sql): Promise<number> {
  const [{ count }] = await sql<[{ count: number }]>`select count(*) from standing_backups`
  return count
}

/** Until the transaction ends, so that two jobs cannot both take the last place. */
export async function lockStanding(sql: Sql): Promise<void> {
  await sql`select pg_advisory_xact_lock('standing_backups'::regclass::oid::integer, 0)`
}

/** Begins or renews one. `wiped` is a wipe that the person is told of by the job's answer. */
export async function saveStanding(
  sql: Sql,
  { pubkey, until, contact, wiped }: Pick<StandingBackup, 'pubkey' | 'until' | 'contact' | 'wiped'>,
): Promise<void> {
  await sql`
    insert into standing_backups (pubkey, began_at, until, contact, wiped, relay_list)
    select s.pubkey, ${now()}, ${until}, ${JSON.stringify(contact)}::text::jsonb, decode(${wiped}::text, 'hex'),
      ${currentId(sql, RELAY_LIST)}
    from (select ${bytes(pubkey)}::bytea as pubkey) s
    on conflict (pubkey) do update set began_at = excluded.began_at, until = excluded.until, contact = excluded.contact,
      wiped = excluded.wiped, relay_list = excluded.relay_list, is_reminded = false, held_at = 0`
}

/** False if there was none. */
export async function endStanding(sql: Sql, pubkey: string): Promise<boolean> {
  return (await sql`delete from standing_backups where pubkey = ${bytes(pubkey)}`).count > 0
}

/** Ends those whose time is up, and those of people who have since been banned or asked to vanish. */
export async function pruneStanding(sql: Sql): Promise<void> {
  await sql`
    delete from standing_backups s where until <= ${now()} and is_reminded or exists (
      select from erasures x where x.target = s.pubkey and (x.type = 'person' or x.type = 'vanish' and x.until >= s.began_at))`
}

export async function unreminded(sql: Sql, lapsingBy: number, limit: number): Promise<StandingBackup[]> {
  return sql`select ${fields(sql)} from standing_backups s where until <= ${lapsingBy} and not is_reminded limit ${limit}`
}

/** False if it has been renewed or ended meanwhile. */
export async function markReminded(sql: Sql, { pubkey, until }: StandingBackup): Promise<boolean> {
  const { count } = await sql`
    update standing_backups set is_reminded = true where pubkey = ${bytes(pubkey)} and until = ${until} and not is_reminded`
  return count === 1
}

export interface ChangedLists extends StandingBackup {
  follows: string | null
  relayList: string | null
}

/** Those for whom the archive has a follow list or relay list that has not been looked at, from whatever source. */
export async function withChangedLists(sql: Sql, limit: number): Promise<ChangedLists[]> {
  return sql`
    select ${fields(sql)}, encode(ids.follows, 'hex') as follows, encode(ids.relay_list, 'hex') as "relayList"
    from standing_backups s,
      lateral (select ${currentId(sql, FOLLOW_LIST)} as follows, ${currentId(sql, RELAY_LIST)} as relay_list offset 0) ids
    where (ids.follows, ids.relay_list) is distinct from (s.follows, s.relay_list) limit ${limit}`
}

/** False if it has ended meanwhile, or another process has looked. */
export async function markListsSeen(sql: Sql, seen: ChangedLists, wiped: string | null): Promise<boolean> {
  const { count } = await sql`
    update standing_backups set follows = decode(${seen.follows}::text, 'hex'), relay_list = decode(${seen.relayList}::text, 'hex'),
      wiped = decode(${wiped}::text, 'hex'), has_news = true
    where pubkey = ${bytes(seen.pubkey)} and wiped is not distinct from decode(${seen.wiped}::text, 'hex')`
  return count === 1
}

export async function markNews(sql: Sql, pubkey: string): Promise<void> {
  await sql`update standing_backups set has_news = true where pubkey = ${bytes(pubkey)}`
}

/** Those with news, or whose hold was last renewed before `renewedBy`. Their news is taken as dealt with. */
export async function takeUnheld(sql: Sql, renewedBy: number, limit: number): Promise<StandingBackup[]> {
  return sql`
    update standing_backups s set has_news = false where pubkey in (
      select pubkey from standing_backups where has_news or held_at < ${renewedBy} order by held_at limit ${limit})
    returning ${fields(sql)}`
}

/** The room that all events would take, for each standing backup but this person's. */
export async function othersBytes(sql: Sql, pubkey: string): Promise<number[]> {
  const [{ all }] = await sql<[{ all: number[] }]>`
    select coalesce(json_agg(bytes), '[]') as all from standing_backups where pubkey <> ${bytes(pubkey)}`
  return all
}

export interface Held {
  /** Packed: those within the allowance that came after `afterSeq`. */
  ids: Buffer
  /** Of all the person's events, and how many of them the allowance covers. */
  events: number
  bytes: number
  covered: number
  lastSeq: number
}

/** What an allowance covers: first the lists that a recovery would need, then the newest. */
export async function withinAllowance(sql: Sql, author: string, allowance: number, afterSeq: number): Promise<Held> {
  const [held] = await sql<[Held]>`
    select coalesce(string_agg(id, '') filter (where total <= ${allowance} and seq > ${afterSeq}), '') as ids,
      count(*) as events, coalesce(max(total), 0)::bigint as bytes, count(*) filter (where total <= ${allowance}) as covered,
      coalesce(max(seq), 0) as "lastSeq"
    from (
      select id, seq, sum(size + 800) over (order by is_first desc, created_at desc, id) as total from (
        select id, seq, size, created_at, (kind in (0, 3) or kind / 10000 = 1) and (
          row_number() over (partition by kind order by created_at desc) <= ${FIRST_VERSIONS}
          or row_number() over (partition by kind order by size desc) = 1) as is_first
        from events e where ${byAuthor(sql, author)} and ${isKnownTo(sql, { pubkeys: [author] })}
      ) e
    ) e`
  return held
}

export async function markHeld(
  sql: Sql,
  pubkey: string,
  held: Pick<StandingBackup, 'isCut' | 'heldAt' | 'heldSeq'> & { bytes: number },
): Promise<boolean> {
  const { count } = await sql`
    update standing_backups set bytes = ${held.bytes}, is_cut = ${held.isCut}, held_at = ${held.heldAt}, held_seq = ${held.heldSeq}
    where pubkey = ${bytes(pubkey)}`
  return count === 1
}

export interface Trouble {
  url: string
  /** Events that it has lost, if that is news. */
  lost: number | null
  /** Since when it has not answered, if that is news. */
  failingSince: number | null
}

/**
 * People with relays of which they have not been told. A relay that goes on losing events is told of again only after
 * `toldBy`. While no relay at all answers, it is the bot that is cut off.
 */
export async function withTroubles(
  sql: Sql,
  { toldBy, failingBy, limit }: { toldBy: number; failingBy: number; limit: number },
): Promise<(StandingBackup & { troubles: Trouble[] })[]> {
  return sql`
    select ${fields(sql)}, troubles from standing_backups s join (
      select pubkey, json_agg(json_build_object('url', url, 'lost', lost, 'failingSince', failing_since) order by url) as troubles
      from (
        select pubkey, url,
          case when lost > told_lost and (told_lost = 0 or told_at < ${toldBy}) then lost end as lost,
          case when failing_since < ${failingBy} and not is_told_gone
            and (select count(*) > 0 from standing_relays where failing_since is null) then failing_since end as failing_since
        from standing_relays
      ) r where lost is not null or failing_since is not null group by pubkey limit ${limit}
    ) news using (pubkey)`
}

export async function markTroublesTold(sql: Sql, pubkey: string, troubles: Trouble[]): Promise<boolean> {
  const { count } = await sql`
    update standing_relays r set told_lost = coalesce(told.lost, told_lost), told_at = ${now()},
      is_told_gone = is_told_gone or told."failingSince" is not null
    from json_to_recordset(${JSON.stringify(troubles)}::text::json) told (url text, lost integer, "failingSince" bigint)
    where r.pubkey = ${bytes(pubkey)} and r.url = told.url`
  return count > 0
}
