// Making room in a full archive.
import type postgres from 'postgres'
import { MINUTE, now } from '../../runtime/clock.js'
import type { Sql } from '../database.js'
import { rankOf } from '../people/rank.js'
import { datedUpTo, isDroppable, type Removal, removeEvents } from './removal.js'
import {
  bytesOf,
  type Holder,
  isLasting,
  type Lasting,
  peoplesPart,
  planRoll,
  type Sampled,
  type Tier,
} from './roll-plan.js'
import { drawSample, isPeoples, keysBehind, worthBehind } from './tiers.js'

type Fragment = postgres.Fragment

/** Clocks differ by this much without anyone meaning harm. */
const CLOCK_SLACK = 15 * MINUTE
/** Of the room, for the shares within the others' tier. */
const OTHERS_LEAST_ROOM = 0.2

/** A person's events include those that they cited. */
function heldBy(sql: Sql, holder: Holder): Pick<Removal, 'among' | 'where' | 'uncover'> {
  if ('relay' in holder) {
    return {
      among: (since) =>
        sql`select seq, created_at from sightings where relay_id = ${holder.relay} and created_at >= ${since}`,
      where: sql`not exists (select from sightings s where s.seq = e.seq and s.relay_id <> ${holder.relay} offset 0)`,
      uncover: 'before',
    }
  }
  const keys =
    'author' in holder
      ? sql`select decode(${holder.author}, 'hex') as pubkey`
      : keysBehind(sql, sql`decode(${holder.sponsor}, 'hex')`)
  return {
    among: (since) => sql`
      select distinct e.* from (${keys}) holder, lateral (
        select seq, created_at from events where pubkey = holder.pubkey and created_at >= ${since} union all
        select seq, created_at from cited_events join events using (seq) where citer = holder.pubkey and created_at >= ${since}
      ) e`,
    where: sql`true`,
    uncover: 'between',
  }
}

/** The opposite of `isLasting`. */
function isNotLasting(sql: Sql, lasting: Lasting[], tier: Tier): Fragment {
  const rankOfAuthor = tier === 'people' ? rankOf(sql, sql`e.pubkey`) : sql`0`
  return lasting.reduce(
    (before, { kinds, rank, since }) => sql`${before} and (e.replaced or e.kind <> all (${kinds}::integer[])
      or (${rankOfAuthor}, e.created_at) < (${rank}::integer, ${since}::bigint))`,
    sql`true`,
  )
}

export interface RollOrder {
  /** With those of the writes that are waiting for room, which are `comingBytes`. */
  usedBytes: number
  comingBytes: number
  /** Of `usedBytes`, those that are held for customers. */
  heldBytes: number
  /** The bytes in use above which ordinary events go. */
  limit: number
  /** The bytes in use to get down to. */
  target: number
  /** All that the archive may take. */
  room: number
  horizon: number | null
  keptAuthors: string[]
  /** Whether people's events are a tier of their own. */
  hasTiers: boolean
}

/** One round of dropping. */
class Roll {
  events = 0
  /** Bytes still to be freed. */
  needed: number
  /** Why it ended at events that the dataset still needs. */
  heldBack?: string
  private readonly future = now() + CLOCK_SLACK

  constructor(
    private readonly sql: postgres.Sql,
    private readonly order: RollOrder,
    private readonly signal: AbortSignal,
  ) {
    this.needed = order.usedBytes - order.target
  }

  /** As of now, without the writes that are coming. */
  private get storedBytes(): number {
    return this.order.target + this.needed - this.order.comingBytes
  }

  async run(): Promise<void> {
    const { sql, future } = this
    const { limit, target, room, comingBytes, heldBytes } = this.order
    await sql`update archive_state set rolled_within = ${Math.round(room)}`
    await this.drop({
      among: (since) =>
        sql`select seq, created_at from job_leftovers join events using (seq) where created_at >= ${since}`,
      // What the loop would have fetched anyway is as good as its own.
      where: sql`not exists (
        select from sightings s join archive_relays r on r.id = s.relay_id where s.seq = e.seq and r.looped offset 0)`,
      uncover: 'between',
      isUnwanted: false,
    })
    // If it was only those that filled the archive, a job would be the cause of any further loss.
    if (target + this.needed <= limit) this.needed = 0
    await this.drop({
      among: (since) => datedUpTo(sql, Number.MAX_SAFE_INTEGER)(Math.max(since, future)),
      where: sql`true`,
      uncover: 'exactly',
      isUnwanted: false,
    })
    if (this.needed <= 0 || this.heldBack) return

    const sample = await drawSample(sql, this.order)
    // The sample gives the tiers' shares of what is stored more surely than their sizes.
    const scale = this.storedBytes / Math.max(1, bytesOf(Object.values(sample).flat()))
    const held = { people: scale * bytesOf(sample.people), kept: Math.max(0, scale * bytesOf(sample.kept) - heldBytes) }
    const ofPeople = peoplesPart(this.needed, held, { room, target: target - heldBytes })
    const othersRoom = Math.max(OTHERS_LEAST_ROOM * room, room - held.people)
    await this.dropFrom('others', sample.others, this.needed - ofPeople, othersRoom)
    // People do not make room for a write that may be a flood, but they do when the others have no more to give.
    const overflow = this.storedBytes > limit ? this.needed - comingBytes : 0
    await this.dropFrom('people', sample.people, Math.max(ofPeople, overflow), (1 - OTHERS_LEAST_ROOM) * room)
  }

  /** Frees `bytes` of one tier: first from those that hold more than their share of it, then the oldest of all. */
  private async dropFrom(tier: Tier, sample: Sampled[], bytes: number, room: number): Promise<void> {
    const { sql, future } = this
    const { hasTiers, horizon } = this.order
    if (bytes <= 0 || (tier === 'people' && !hasTiers)) return
    const leftAtEnd = this.needed - bytes
    const inTier = !hasTiers ? sql`true` : tier === 'people' ? isPeoples(sql) : sql`not ${isPeoples(sql)}`
    const [{ relays }] = await sql<[{ relays: number }]>`select count(*) as relays from archive_relays where events > 0`
    const sponsors = [...new Set(sample.flatMap(({ sponsors = [] }) => sponsors))]
    const worth = tier === 'people' ? await worthBehind(sql, sponsors) : undefined
    const { cuts, lasting } = planRoll(sample, bytes, room, relays, worth)

    const spared = lasting.filter(({ isOverfull }) => tier === 'people' || !isOverfull)
    for (const cut of cuts) {
      const { where, ...held } = heldBy(sql, cut)
      const chosen = sql`${inTier} and ${where} and ${isNotLasting(sql, spared, tier)}`
      await this.drop({ ...held, where: chosen, isUnwanted: true, bytes: Math.min(cut.bytes, this.needed - leftAtEnd) })
    }
    // Behind the general horizon lie people's years. They are searched only as far back as the sample has others' events.
    const passing = sample.filter((event) => !isLasting(event, lasting)).map(({ createdAt }) => createdAt)
    const start = hasTiers && tier === 'others' ? Math.min(horizon ?? 0, ...passing) : 0
    for (const from of new Set([start, 0])) {
      await this.drop({
        among: (since) => datedUpTo(sql, future)(Math.max(since, from)),
        where: sql`${inTier} and ${isNotLasting(sql, lasting, tier)}`,
        uncover: 'before',
        // The horizon says so already.
        isUnwanted: false,
        movesHorizon: tier,
        bytes: this.needed - leftAtEnd,
      })
    }
  }

  private async drop({ where, bytes = this.needed, ...removal }: Removal): Promise<void> {
    if (this.heldBack) return
    const chosen = this.sql`${where} and ${isDroppable(this.sql, this.order.keptAuthors)}`
    const removed = await removeEvents(this.sql, { ...removal, where: chosen, bytes }, this.signal)
    this.events += removed.events
    this.needed -= removed.bytes
    this.heldBack = removed.heldBack
  }
}

/**
 * Drops, until enough is freed: what jobs need no more, what is dated in the future, the others' events, and people's as
 * far as they have outgrown their tier. Says how many events went, and whether that was enough.
 */
export async function roll(
  sql: postgres.Sql,
  order: RollOrder,
  signal: AbortSignal,
): Promise<{ events: number; isEnough: boolean; heldBack?: string }> {
  const round = new Roll(sql, order, signal)
  await round.run()
  return { events: round.events, isEnough: round.needed <= 0, heldBack: round.heldBack }
}
