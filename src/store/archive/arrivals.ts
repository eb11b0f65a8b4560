// What has entered the archive, for live subscribers. `seq` is the order of commits, so a cursor on it misses nothing.
import type { NostrEvent } from '../../nostr/event.js'
import type { EventFilter } from '../../nostr/filter.js'
import type { Sql } from '../database.js'
import { type EventRow, eventFields, rowToEvent } from './events.js'
import { matchesArchived } from './filter-sql.js'
import { isInForce, type Readers, STRANGER } from './visibility.js'

/** Bounds on one step: the rows that it looks at, and the events and bytes that it gives. */
const STEP = { rows: 5000, events: 300, bytes: 2 ** 18 }

export interface Arrivals {
  events: { seq: number; event: NostrEvent; readers: Readers }[]
  /** The `seq` to go on after. */
  cursor: number
}

export async function archiveHead(sql: Sql): Promise<number> {
  const [{ head }] = await sql<[{ head: number }]>`select coalesce(max(seq), 0) as head from events`
  return head
}

/**
 * The first events with a `seq` above `after` and up to `head` that match any of the filters and are in force. Private
 * ones are among them: see `mayRead`. The bot's own events are not, should a relay have brought them back.
 */
export async function arrivals(
  sql: Sql,
  { after, head }: { after: number; head: number },
  filters: EventFilter[],
): Promise<Arrivals> {
  const end = Math.min(head, after + STEP.rows)
  const matchesAny = filters.reduce((before, filter) => sql`${before} or ${matchesArchived(sql, filter)}`, sql`false`)
  const rows = await sql<(EventRow & { seq: number; total: number; readers: Buffer[] | null })[]>`
    select ${eventFields(sql)}, seq, total, readers from (
      select *, sum(size) over (order by seq rows unbounded preceding) as total
      from (select * from events where seq > ${after} and seq <= ${end} order by seq offset 0) e
      where (${matchesAny}) and ${isInForce(sql, STRANGER)}
        and not exists (select from own_events own where own.id = e.id offset 0)
      order by seq limit ${STEP.events}
    ) e where total - size < ${STEP.bytes} order by seq`
  const last = rows.at(-1)
  const isCutShort = last && (rows.length === STEP.events || last.total >= STEP.bytes)
  const events = rows.map((row) => ({
    seq: row.seq,
    event: rowToEvent(row),
    readers: row.readers?.map((key) => key.toString('hex')) ?? null,
  }))
  return { events, cursor: isCutShort ? last.seq : end }
}
