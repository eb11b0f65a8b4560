import { DAY, HOUR } from '../../src/runtime/clock.js'
import type { Customers } from './customers.js'
import type { Site } from './site.js'
import type { World } from './world.js'

/** Rows are kept this long, in place of days. */
export const KEEP_SECONDS = 60
const SHIFT = 400 * DAY
/** A request that the bot read just before it left the relays may be on its way to the database for this long. */
const IN_HAND_MS = 15_000

/** Seconds between two passes of the bot's pruning, with the soak's settings. */
export const PRUNED_EVERY = { jobs: 300, own_events: 15, relay_metadata: 60 }
export type AgedTable = keyof typeof PRUNED_EVERY

/**
 * Three tables keep rows for days, and so can only grow during a soak. This dates their rows back once they are a
 * minute old. It deletes nothing: whether they then go is up to the bot.
 */
export class Ageing {
  readonly datedBack: Record<AgedTable, number> = { jobs: 0, own_events: 0, relay_metadata: 0 }
  /** The answer that each job's row held when it was last read. */
  readonly storedAnswers = new Map<string, string | null>()
  /** When each request was taken off the home relays. */
  private readonly removedAt = new Map<string, number>()

  constructor(
    private readonly site: Site,
    private readonly world: World,
    private readonly customers: Customers,
  ) {}

  async noteAnswers(): Promise<void> {
    const rows = await this.site.sql`select encode(id, 'hex') as id, answer::json ->> 'id' as answer from jobs`
    for (const { id, answer } of rows) this.storedAnswers.set(id, answer)
  }

  async dateBack(): Promise<void> {
    const { sql } = this.site
    const before = Math.floor(Date.now() / 1000) - KEEP_SECONDS
    const jobs = await sql`
      select encode(id, 'hex') as id, answer::json ->> 'id' as answer from jobs
      where finished_ms < ${before * 1000}::bigint and received_ms > ${(before - DAY) * 1000}::bigint`
    for (const { id, answer } of jobs) {
      this.storedAnswers.set(id, answer)
      // A request that was really so old would be refused. These still look new, and would be taken again.
      for (const home of this.world.homes) home.store.remove(id)
      if (!this.removedAt.has(id)) this.removedAt.set(id, Date.now())
    }
    const served = jobs
      .map(({ id }) => id)
      .filter((id) => this.customers.isServed(id) && Date.now() - this.removedAt.get(id) > IN_HAND_MS)
    const dated = {
      jobs: await sql`
        update jobs set received_ms = received_ms - ${SHIFT * 1000}::bigint where encode(id, 'hex') = any(${served}::text[])`,
      own_events: await sql`
        update own_events set keep_until = keep_until - ${SHIFT}::bigint
        where address = id and created_at < ${before}::bigint and keep_until > ${before}::bigint
          and address not in (select address from outbox)`,
      relay_metadata: await sql`
        update relay_metadata set checked_at = checked_at - ${SHIFT}::bigint
        where checked_at between ${before - DAY}::bigint and ${before}::bigint
          and not exists (select from relays where latest_check = relay_metadata.id)`,
    }
    // What a job fetched is kept for an hour, which would use up the jobs' reserve in so small an archive.
    await sql`
      update kept_events set keep_until = keep_until - ${SHIFT}::bigint
      where ctid = any (array(
        select ctid from kept_events where keep_until between ${before}::bigint and ${before + HOUR}::bigint
        for update skip locked))`
    for (const [table, { count }] of Object.entries(dated)) this.datedBack[table as AgedTable] += count
  }

  /** Rows that have been dated back and are still there. */
  async overdue(): Promise<Record<AgedTable, number>> {
    const longAgo = Math.floor(Date.now() / 1000) - DAY
    const [row] = await this.site.sql<[Record<AgedTable, number>]>`
      select (select count(*)::int from jobs where received_ms < ${longAgo * 1000}::bigint) as jobs,
        (select count(*)::int from own_events where keep_until < ${longAgo}::bigint) as own_events,
        (select count(*)::int from relay_metadata where checked_at < ${longAgo}::bigint) as relay_metadata`
    return row
  }
}
