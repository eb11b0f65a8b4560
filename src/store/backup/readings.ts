// What backups have seen a relay hold of one author's events. Sightings cannot say: an encrypted job withdraws none.
import { hash } from 'node:crypto'
import type postgres from 'postgres'
import { IdMarks } from '../../nostr/id-marks.js'
import { DAY, now } from '../../runtime/clock.js'
import type { Sql } from '../database.js'
import { byAuthor } from './backups.js'

/** A reading that nothing has renewed outlasts the events that its backup kept. */
const KEEP_SECONDS = 40 * DAY
/** A later reading goes back over so many of the newest events, or a day if that is less, for clocks that are behind. */
const OVERLAP_EVENTS = 5

export interface Source {
  author: string
  url: string
}

export interface Reading {
  held: IdMarks
  /** What it was seen to hold, and then not to. */
  lost: IdMarks
  /** Those of the lost that went while others stayed, as deleted ones do. */
  dropped: IdMarks
  /** When it was last read from the very beginning, to the end; 0 if it never was, or may have gained old events since. */
  beganAt: number
  /** Up to when it was read whole. */
  wholeUntil: number
  /** It was compared by NIP-77, which makes reading all of it cheap. */
  isCompared: boolean
}

type Row = Omit<Reading, 'held' | 'lost' | 'dropped'> & Record<'held' | 'lost' | 'dropped', Buffer>

const keyOf = ({ author, url }: Source): Buffer => hash('sha256', `${author} ${url}`, 'buffer')

/** A condition on `events` under the alias `e`. */
export const isAmong = (sql: Sql, marks: IdMarks): postgres.Fragment => sql`substring(e.id for 6) in (
  select substring(given.marks from start for 6)
  from (select ${marks.toBuffer()}::bytea as marks offset 0) given, generate_series(1, length(given.marks), 6) start)`

export async function readingOf(sql: Sql, source: Source): Promise<Reading | undefined> {
  const [row] = await sql<Row[]>`
    select held, lost, dropped, began_at as "beganAt", whole_until as "wholeUntil", is_compared as "isCompared"
    from backup_readings where key = ${keyOf(source)}`
  if (!row) return undefined
  const { fromBuffer } = IdMarks
  return { ...row, held: fromBuffer(row.held), lost: fromBuffer(row.lost), dropped: fromBuffer(row.dropped) }
}

export async function saveReading(sql: Sql, source: Source, reading: Reading): Promise<void> {
  const { held, lost, dropped, beganAt, wholeUntil, isCompared } = reading
  await sql`
    insert into backup_readings (key, began_at, whole_until, held, lost, dropped, is_compared, used_at)
    values (${keyOf(source)}, ${beganAt}, ${wholeUntil}, ${held.toBuffer()}, ${lost.toBuffer()}, ${dropped.toBuffer()},
      ${isCompared}, ${now()})
    on conflict (key) do update set (began_at, whole_until, held, lost, dropped, is_compared, used_at) = (
      excluded.began_at, excluded.whole_until, excluded.held, excluded.lost, excluded.dropped, excluded.is_compared,
      excluded.used_at)`
}

/** For a relay that may have gained old events: it is read from the beginning next time. */
export async function outdateReading(sql: Sql, source: Source): Promise<void> {
  await sql`update backup_readings set began_at = 0 where key = ${keyOf(source)}`
}

/** Keeps them from being pruned. */
export async function renewReadings(sql: Sql, sources: Source[]): Promise<void> {
  await sql`update backup_readings set used_at = ${now()} where key = any (${sources.map(keyOf)}::bytea[])`
}

export async function pruneReadings(sql: Sql): Promise<void> {
  await sql`delete from backup_readings where used_at < ${now() - KEEP_SECONDS}`
}

/** The author's events that any sync has seen the relay offer to strangers. */
export async function sightedOn(sql: Sql, { author, url }: Source): Promise<IdMarks> {
  const [{ ids }] = await sql<[{ ids: Buffer }]>`
    select coalesce(string_agg(e.id, ''), '') as ids from events e where ${byAuthor(sql, author)} and e.readers is null and exists (
      select from sightings seen where seen.seq = e.seq and (seen.relay_id = (select archive_relay_id(${url}))) is true offset 0)`
  return IdMarks.ofPacked(ids)
}

/** The part of a reading that need not be fetched again; none, unless the archive still has all of it, for anyone. */
export async function settledPart(
  sql: Sql,
  author: string,
  { held, wholeUntil }: Reading,
): Promise<{ since: number; older: IdMarks } | undefined> {
  const [part] = await sql<{ since: number; ids: Buffer }[]>`
    with seen as materialized (
      select e.id, e.created_at from events e where ${byAuthor(sql, author)} and e.readers is null and ${isAmong(sql, held)}
    ), bound as (
      select greatest(${wholeUntil - DAY}::bigint, (
        select created_at from seen where created_at <= ${wholeUntil} order by 1 desc offset ${OVERLAP_EVENTS - 1} limit 1)) as since
    )
    select since, (select coalesce(string_agg(id, ''), '') from seen where created_at < since) as ids
    from bound where since > 1 and (select count(*) from seen) >= ${held.size}`
  return part && { since: part.since, older: IdMarks.ofPacked(part.ids) }
}
