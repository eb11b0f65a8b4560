// Making room in a full archive.
import type postgres from 'postgres'
import { MINUTE, now } from '../../runtime/clock.js'
import type { Sql } from '../database.js'
import { datedUpTo, isDroppable, isKept, type Removal, removeEvents } from './removal.js'
import { type Holder, planRoll, type RollPlan, type Sampled } from './roll-plan.js'

const SAMPLE_SIZE = 10_000
/** Clocks differ by this much without anyone meaning harm. */
const CLOCK_SLACK = 15 * MINUTE

/** Drawn by weight, so that a few huge events are not missed. Those that are kept count against nobody. */
async function drawSample(sql: Sql, usedBytes: number, keptAuthors: string[]): Promise<Sampled[]> {
  const step = Math.ceil(usedBytes / SAMPLE_SIZE)
  const rows = await sql<Sampled[]>`
    select e.created_at as "createdAt", e.kind, e.replaced as "isReplaced", encode(e.pubkey, 'hex') as author,
      (select min(relay_id) from sightings s where s.seq = e.seq having count(*) = 1) as "onlyOn",
      (event_bytes(e.tags, e.content, e.exact) + 330) * greatest(1, ${step}::float8 / (e.size + 800)) as bytes
    from (select seq from events where abs(hashint8(seq)::bigint) * ${step}::float8 / 2 ^ 31 < size + 800 offset 0) drawn,
      lateral (select * from events e where e.seq = drawn.seq and not ${isKept(sql, keptAuthors)} offset 0) e`
  return [...rows]
}

function heldBy(sql: Sql, holder: Holder): Pick<Removal, 'among' | 'where' | 'uncover'> {
  if ('author' in holder) {
    return {
      among: (since) => sql`
        select seq, created_at from events where pubkey = decode(${holder.author}, 'hex') and created_at >= ${since}`,
      where: sql`true`,
      uncover: 'between',
    }
  }
  return {
    among: (since) =>
      sql`select seq, created_at from sightings where relay_id = ${holder.relay} and created_at >= ${since}`,
    where: sql`not exists (select from sightings s where s.seq = e.seq and s.relay_id <> ${holder.relay} offset 0)`,
    uncover: 'before',
  }
}

function isNotLasting(sql: Sql, lasting: RollPlan['lasting']): postgres.Fragment {
  return lasting.reduce(
    (before, { kinds, since }) =>
      sql`${before} and (e.replaced or e.kind <> all (${kinds}::integer[]) or e.created_at < ${since})`,
    sql`true`,
  )
}

export interface RollOrder {
  usedBytes: number
  /** The bytes in use above which ordinary events go. */
  limit: number
  /** The bytes in use to get down to. */
  target: number
  /** All that the archive may take. */
  room: number
  keptAuthors: string[]
}

/**
 * Drops, until enough is freed: what jobs need no more, what is dated in the future, the oldest of any relay or author
 * that holds more than its share, and then the oldest of all. Says how many events went, and whether that was enough.
 */
export async function roll(
  sql: postgres.Sql,
  { usedBytes, limit, target, room, keptAuthors }: RollOrder,
  signal: AbortSignal,
): Promise<{ events: number; isEnough: boolean }> {
  let [events, needed] = [0, usedBytes - target]
  const drop = async ({ where, bytes = needed, ...removal }: Removal): Promise<void> => {
    const chosen = sql`${where} and ${isDroppable(sql, keptAuthors)}`
    const removed = await removeEvents(sql, { ...removal, where: chosen, bytes: Math.min(bytes, needed) }, signal)
    events += removed.events
    needed -= removed.bytes
  }
  await sql`update archive_state set rolled_within = ${Math.round(room)}`

  await drop({
    among: (since) =>
      sql`select seq, created_at from job_leftovers join events using (seq) where created_at >= ${since}`,
    // What the loop would have fetched anyway is as good as its own.
    where: sql`not exists (
      select from sightings s join archive_relays r on r.id = s.relay_id where s.seq = e.seq and r.looped offset 0)`,
    uncover: 'between',
    isUnwanted: false,
  })
  // If it was only those that filled the archive, a job would be the cause of any further loss.
  if (target + needed <= limit) return { events, isEnough: true }
  const future = now() + CLOCK_SLACK
  await drop({
    among: (since) => datedUpTo(sql, Number.MAX_SAFE_INTEGER)(Math.max(since, future)),
    where: sql`true`,
    uncover: 'exactly',
    isUnwanted: false,
  })
  if (needed <= 0) return { events, isEnough: true }

  const [{ relays }] = await sql<[{ relays: number }]>`select count(*) as relays from archive_relays where events > 0`
  const { cuts, lasting } = planRoll(await drawSample(sql, usedBytes, keptAuthors), needed, room, relays)
  const withinShare = lasting.filter(({ isOverfull }) => !isOverfull)
  for (const cut of cuts) {
    const { where, ...held } = heldBy(sql, cut)
    await drop({
      ...held,
      where: sql`${where} and ${isNotLasting(sql, withinShare)}`,
      isUnwanted: true,
      bytes: cut.bytes,
    })
  }
  await drop({
    among: datedUpTo(sql, future),
    where: isNotLasting(sql, lasting),
    uncover: 'before',
    // The horizon says so already.
    isUnwanted: false,
    movesHorizon: true,
  })
  return { events, isEnough: needed <= 0 }
}
