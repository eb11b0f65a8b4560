// How the jobs' reserve is divided. All sizes are bytes.
import type { Standing } from './standing.js'

const RESERVE_SHARE = 0.1
const MIN_RESERVE = 2e6
const SMALL_SHARE = { part: 0.01, least: 250_000 }

/**
 * How full the reserve may be for a customer to get more. Large amounts stop first, so that there is room for small ones,
 * and new keys stop first, so that any number of them leaves room for those who have been served before.
 */
const CEILINGS: Record<Standing, { large: number; small: number }> = {
  new: { large: 0.6, small: 0.8 },
  returning: { large: 0.7, small: 0.9 },
  regular: { large: 0.8, small: 1 },
}
/** Events are held for up to a month. Beyond this part of the reserve they do not keep others from being answered. */
const HELD_COUNTS_UP_TO = 0.75

/** What jobs have left in the database. */
export interface Footprint {
  /** Their rows, results, chunks and what is still owed to relays. */
  answers: number
  /** Archived events that are kept for them. */
  held: number
}

export const sizeOf = ({ answers, held }: Footprint): number => answers + held

export const reserveOf = (maxSize: number): number => Math.max(MIN_RESERVE, maxSize * RESERVE_SHARE)

const smallShareOf = (reserve: number): number => Math.max(SMALL_SHARE.least, reserve * SMALL_SHARE.part)

/** The most that a customer may take with events and chunks: half of what `others` leave, so that the next finds some. */
export function shareOf(reserve: number, others: number, standing: Standing): number {
  const { large, small } = CEILINGS[standing]
  const half = Math.min((reserve - others) / 2, reserve * large - others)
  return Math.floor(Math.max(0, half, Math.min(smallShareOf(reserve), reserve * small - others)))
}

/** What has no room for a further job of this customer, if anything. `all` includes `own`. */
export function lackOfRoom(
  reserve: number,
  { own, all }: { own: Footprint; all: Footprint },
  standing: Standing,
): 'reserve' | 'share' | undefined {
  if (all.answers + Math.min(all.held, reserve * HELD_COUNTS_UP_TO) >= reserve * CEILINGS[standing].small)
    return 'reserve'
  // Whoever has filled their share with events can still be answered.
  const share = shareOf(reserve, sizeOf(all) - sizeOf(own), standing)
  return sizeOf(own) >= share + smallShareOf(reserve) && own.answers >= smallShareOf(reserve) ? 'share' : undefined
}
