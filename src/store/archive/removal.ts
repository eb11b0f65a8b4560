// Removing events, a few at a time so that writers get their turns, and what must never be removed.
import type postgres from 'postgres'
import { now } from '../../runtime/clock.js'
import type { Sql } from '../database.js'
import { isWritten, untilWritten } from '../dataset/hold.js'
import { countLeaving } from './days.js'
import type { Tier } from './roll-plan.js'

type Fragment = postgres.Fragment

export const ARCHIVE_TABLES = [
  'events',
  'tag_index',
  'list_index',
  'sightings',
  'event_deletions',
  'kept_events',
  'job_leftovers',
  'search_segments',
  'search_entries',
  'search_postings',
  'search_removals',
]

const CANDIDATES = 50_000
const BATCH_EVENTS = 1000

/** The conditions here are on `events` under the alias `e`. `offset 0` keeps each an index look-up for one event. */
export function isKept(sql: Sql, authors: string[]): Fragment {
  return sql`(e.kept or exists (select from kept_events k where k.seq = e.seq offset 0)
    or e.pubkey = any (array(select decode(author, 'hex') from unnest(${authors}::text[]) author)))`
}

/** A request to delete or to vanish, while the archive has something that it hides. */
export function isNeededDeletion(sql: Sql): Fragment {
  return sql`(e.kind = 5 and exists (
      select from deletion_targets(e.tags) d where exists (
        select from events t where t.id = d.target and t.kind not in (5, 62)
          and (t.pubkey = e.pubkey or t.kind = 1059 and e.pubkey in (select tagged_keys(t.tags))) offset 0
      ) or exists (
        select from events t where t.address = d.target and t.pubkey = e.pubkey and t.created_at <= e.created_at offset 0
      ) offset 0
    ) or e.kind = 62 and exists (
      select from events t where t.pubkey = e.pubkey and t.kind not in (5, 62) and t.created_at <= e.created_at offset 0))`
}

/** May be dropped to make room. The newest version stays while an older one is kept, which it would leave hidden. */
export function isDroppable(sql: Sql, authors: string[]): Fragment {
  return sql`not ${isKept(sql, authors)} and not ${isNeededDeletion(sql)}
    and (e.address is null or e.replaced or not exists (
      select from events older where older.address = e.address and older.replaced
        and (older.kept or exists (select from kept_events k where k.seq = older.seq)) offset 0))`
}

/** Which events go, oldest first, and what becomes of their seconds. */
export interface Removal {
  /** Rows of `seq` and `created_at`, dated `since` or later, among which an index finds them. */
  among(since: number): Fragment
  /** Tested again under the writers' lock. */
  where: Fragment
  /** Which seconds leave a relay's coverage: just the events', all between them, or all before them too. */
  uncover: 'exactly' | 'between' | 'before'
  /** The loop is not to fetch those seconds again. */
  isUnwanted: boolean
  /** This tier's horizon moves past them. The general one is never behind the people's. */
  movesHorizon?: Tier
  /** It stops with the second in which this much is freed. */
  bytes?: number
}

export interface Removed {
  events: number
  bytes: number
  /** Why it stopped at events that the dataset still needs, if it did. */
  heldBack?: string
}

type Candidate = [seq: number, createdAt: number, size: number]

/** The events dated up to `until`. */
export const datedUpTo =
  (sql: Sql, until: number) =>
  (since: number): Fragment =>
    sql`select seq, created_at from events where created_at between ${since} and ${until}`

/** Up to a batch of `candidates`, or fewer if those free `bytes` and end a second. */
function nextBatch(candidates: Candidate[], bytes: number, lastSecond?: number): Candidate[] {
  let [left, second] = [bytes, lastSecond]
  const end = candidates.findIndex(([, createdAt, size], at) => {
    if (at === BATCH_EVENTS || (left <= 0 && createdAt !== second)) return true
    // With its tags and sightings an event frees up to this much. A further batch makes up for less.
    left -= 2 * (size + 800)
    second = createdAt
    return false
  })
  return candidates.splice(0, end < 0 ? candidates.length : end)
}

/**
 * Each batch commits together with its loss of coverage, so a kill at any moment leaves what is marked covered whole.
 *
 * No event goes before it is counted, and written to `dataset.to`. A removal that is to free `bytes` waits for that, since
 * it would otherwise take newer events in their place. Any other leaves those for its next time.
 */
export async function removeEvents(sql: postgres.Sql, removal: Removal, signal: AbortSignal): Promise<Removed> {
  const { among, where, uncover, isUnwanted, movesHorizon, bytes = Number.POSITIVE_INFINITY } = removal
  const removed: Removed = { events: 0, bytes: 0 }
  const waits = Number.isFinite(bytes)
  const mayGo = sql`${where} and ${isWritten(sql)}`
  let lastSecond: number | undefined
  for (let hasMore = bytes > 0; hasMore; ) {
    const most = Math.min(CANDIDATES, BATCH_EVENTS + Math.ceil(Math.max(0, bytes - removed.bytes) / 600))
    const rows = await sql`
      select e.seq, e.created_at, e.size from (${among(lastSecond ?? 0)}) found,
        lateral (select * from events e where e.seq = found.seq and ${waits ? where : mayGo} offset 0) e
      order by found.created_at limit ${most}`.values()
    const candidates = [...rows] as Candidate[]
    hasMore = candidates.length === most
    while (candidates.length > 0) {
      signal.throwIfAborted()
      const batch = nextBatch(candidates, bytes - removed.bytes, lastSecond)
      if (batch.length === 0) return removed
      const seqs = batch.map(([seq]) => seq)
      const heldBack = waits && (await untilWritten(sql, seqs, signal))
      if (heldBack) return { ...removed, heldBack }
      await countLeaving(sql, seqs, signal)
      lastSecond = batch.at(-1)?.[1]
      const horizon = Math.min(now(), (lastSecond ?? 0) + 1)
      // In one round trip, so that the writers never wait for this process.
      const [, [done]] = await sql.batch([
        sql`select lock_archive()`,
        sql<[Removed]>`
          select cardinality(seqs) as events, remove_events(
            seqs, ${uncover === 'exactly'}, ${uncover === 'before' ? 0 : null}, ${isUnwanted}, ${Date.now()}) as bytes
          from (
            select array(
              select e.seq from unnest(${`{${seqs.join()}}`}::text::bigint[]) given,
                lateral (select seq from events e where e.seq = given and ${mayGo} offset 0) e
            ) as seqs offset 0) chosen`,
        sql`
          update archive_state set horizon = greatest(horizon, ${horizon}),
            people_horizon = greatest(people_horizon, ${movesHorizon === 'people' ? horizon : null}::bigint)
          where ${movesHorizon !== undefined}`,
      ])
      removed.events += done.events
      removed.bytes += done.bytes
    }
  }
  return removed
}
