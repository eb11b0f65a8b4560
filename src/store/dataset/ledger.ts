// The archive's record of its datasets.
import type postgres from 'postgres'
import type { Cursor } from '../../dataset/manifest.js'
import { DAY, now } from '../../runtime/clock.js'
import type { Sql } from '../database.js'
import { lastMark } from '../erasure/marks.js'

/** The archive keeps deletions and sightings for a dataset until its next run, but not for ever. */
export const FORGET_AFTER_DAYS = 90

export interface Entry {
  place: string
  id: string
  run: number
  isMade: boolean
  cursor: Cursor
  expiresAt: number | null
  hidden: string | null
  writeAfter: number
  eraseAfter: number
}

export async function readEntries(sql: Sql): Promise<Entry[]> {
  const entries = await sql<Entry[]>`
    select place, id, run, is_made as "isMade", expires_at as "expiresAt", hidden,
      json_build_object('seq', seq, 'sighting', sighting, 'check', "check", 'mark', mark) as cursor,
      write_after as "writeAfter", erase_after as "eraseAfter"
    from datasets`
  return [...entries]
}

const headsQuery = (sql: Sql): postgres.PendingQuery<[Omit<Cursor, 'mark'>]> => sql`
  select (select coalesce(max(seq), 0) from events) as seq, (select coalesce(max(n), 0) from late_sightings) as sighting,
    (select coalesce(max(id), 0) from relay_metadata) as "check"`

/** Where each cursor ends, as of now. */
export async function readHeads(sql: Sql): Promise<Cursor> {
  const [heads] = await headsQuery(sql)
  return { ...heads, mark: await lastMark(sql) }
}

/**
 * Notes a run before it changes anything, and gives the cursors up to which it reads. From here on, a new sighting of one
 * of its events is a late one.
 */
export async function beginRun(
  sql: postgres.Sql,
  { place, id, run, cursor }: Pick<Entry, 'place' | 'id' | 'run' | 'cursor'>,
): Promise<Omit<Cursor, 'mark'>> {
  const [, , , , [heads]] = await sql.batch([
    sql`select lock_archive()`,
    sql`delete from datasets where place = ${place} and id <> ${id}`,
    sql`
      insert into datasets as old (place, id, run, began_at, reach, seq, sighting, "check", mark)
      select ${place}, ${id}, ${run}, ${now()}, greatest(max(seq), ${cursor.seq}),
        ${cursor.seq}, ${cursor.sighting}, ${cursor.check}, ${cursor.mark} from events
      on conflict (place) do update set run = excluded.run, began_at = excluded.began_at, reach = excluded.reach,
        seq = excluded.seq, sighting = excluded.sighting, "check" = excluded."check", mark = excluded.mark`,
    sql`update dataset_hold set is_awaited = false where place = ${place} and is_awaited`,
    headsQuery(sql),
  ])
  return heads
}

/** After a commit in the dataset. Until this, the archive goes by an earlier cursor, and only holds more than it must. */
export async function noteCursor(sql: Sql, place: string, cursor: Cursor, expiresAt: number | null): Promise<void> {
  await sql`update datasets set ${sql({ ...cursor, expires_at: expiresAt, is_made: true })} where place = ${place}`
}

export async function noteHidden(sql: Sql, place: string, hidden: string): Promise<void> {
  await sql`update datasets set hidden = ${hidden} where place = ${place}`
}

export async function noteRest(sql: Sql, place: string, work: 'write' | 'erase', until: number): Promise<void> {
  await sql`update datasets set ${sql(`${work}_after`)} = ${until} where place = ${place}`
}

/** Whether the operator has banned something since `mark`. */
export async function hasBansAfter(sql: Sql, mark: number): Promise<boolean> {
  return (await sql`select from erasures where mark > ${mark} and type in ('event', 'person') limit 1`).length > 0
}

/** Forgets the datasets that nobody writes to, and what no dataset needs: of late sightings, those numbered above `after`. */
export async function pruneLedger(sql: Sql, after = 0): Promise<void> {
  await sql`
    delete from datasets where began_at < ${now() - FORGET_AFTER_DAYS * DAY} and place not in (select place from dataset_hold)`
  await sql`
    delete from late_sightings late where n > ${after} and not (
      exists (select from datasets where sighting < late.n and reach >= late.seq)
      and exists (select from events where seq = late.seq offset 0))`
  await sql`delete from dropped_deletions where mark <= (select coalesce(min(mark), ${Number.MAX_SAFE_INTEGER}) from datasets)`
}
