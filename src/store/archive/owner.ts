import { randomInt } from 'node:crypto'
import type postgres from 'postgres'
import { HOUR, now } from '../../runtime/clock.js'
import type { Sql } from '../database.js'

/** For whom events are stored, which decides how long they are safe from being dropped to make room. */
export type Owner = { type: 'loop'; isFresh?: boolean } | { type: 'operator' } | Customer

export interface Customer {
  type: 'customer'
  /** Hex. */
  pubkey: string
  keepUntil: number
  /** Tells this job's hold on events from those of the customer's other jobs. */
  hold: number
  /** The most bytes that may be held for this customer, over all their jobs. Without it there is no bound. */
  share?: number
}

/** Ordinary events: they go when the horizon passes them. */
export const LOOP: Owner = { type: 'loop' }
/** The same, for new events, which do not queue for room behind a backfill. */
export const FRESH: Owner = { type: 'loop', isFresh: true }
/** Imports and syncs by hand: only `storage.retention` removes them. */
export const OPERATOR: Owner = { type: 'operator' }

/** An hour, by default, outlasts a job and the reading of its events from the bot's own relay. */
export function forCustomer(pubkey: string, keepSeconds: number = HOUR): Customer {
  return { type: 'customer', pubkey, keepUntil: now() + keepSeconds, hold: randomInt(1, 2 ** 48) }
}

/** The owner as an `archive_owner`. */
export function ownerRow(sql: Sql, owner: Owner): postgres.Fragment {
  const { pubkey = null, keepUntil = null, share = null, hold = 0 } = owner.type === 'customer' ? owner : {}
  return sql`row(${owner.type === 'operator'}::boolean, decode(${pubkey}::text, 'hex'), ${keepUntil}::bigint,
    ${share}::bigint, ${hold}::bigint)::archive_owner`
}
