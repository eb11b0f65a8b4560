import type { Config } from '../../config/schema.js'
import { DAY, MINUTE } from '../../runtime/clock.js'

const MAX_DELAY = 7 * DAY
/** A relay that has lived is checked as often as ever for this long after its death, so that its return shows soon. */
const MAY_RETURN_FOR = 7 * DAY
const RETRY_UNDECIDED = 5 * MINUTE
const MAX_UNDECIDED_DELAY = DAY
const SOCKETS_FOR_A_CHECK = 2

type Timing = Pick<Config['monitor'], 'interval' | 'selection'>

/** Seconds between two checks of a living relay. */
export function periodOf({ interval, selection }: Timing): number {
  return Math.max(interval, selection.min_age_since_check)
}

export interface LastCheck {
  checkedAt: number
  online: boolean | null
  alias: boolean
  /** It is blocked, or asked us to wait: trying again soon would change nothing. */
  turnedAway: boolean
  retryAfter?: number
  /** Our own network, proxy or machine is failing, which may end at any moment. */
  isOutage: boolean
  /** When the check before this one was made, if it gave no verdict. */
  undecidedAt: number | null
  /** When the check was due; 0 for a relay's first. */
  dueAt: number
  offlineSince: number | null
  wasEverOnline: boolean
}

/** `chance` is from 0 to 1. */
export function nextCheckAt(last: LastCheck, timing: Timing, chance: number): number {
  const { checkedAt, online, dueAt, offlineSince, undecidedAt } = last
  const period = periodOf(timing)
  const longest = Math.max(MAX_DELAY, period)
  if (last.alias) return checkedAt + longest
  if (online === null) {
    const least = last.turnedAway ? period : Math.min(period, RETRY_UNDECIDED)
    // The last gap is doubled, without any time by which this check was late.
    const gap = last.isOutage || undecidedAt === null ? 0 : Math.min(checkedAt, dueAt) - undecidedAt
    return checkedAt + Math.max(least, Math.min(2 * gap, MAX_UNDECIDED_DELAY), last.retryAfter ?? 0)
  }
  // Waiting as long again as it has been dead doubles the gaps, and checks on request cannot hasten that.
  const deadFor = online ? 0 : checkedAt - (offlineSince ?? checkedAt)
  const isGivenUp = deadFor > (last.wasEverOnline ? Math.max(MAY_RETURN_FOR, period) : period)
  if (isGivenUp) return checkedAt + Math.max(period, Math.round(Math.min(longest, deadFor) * (1 - chance / 10)))
  // Relays that were found together, or fell due while we were off, would otherwise come back together for ever.
  const isInBurst = checkedAt - dueAt > timing.interval / 4
  const soonest = Math.max(timing.selection.min_age_since_check, timing.interval / 4)
  return checkedAt + Math.round(isInBurst ? soonest + chance * timing.interval : period)
}

/** How many checks may run at once, leaving descriptors for the database, the HTTP server, jobs and syncs. */
export function parallelChecks(wanted: number, openFiles: number): number {
  const spare = Math.min(openFiles - 100, openFiles * 0.75)
  return Math.max(1, Math.min(wanted, Math.floor(spare / SOCKETS_FOR_A_CHECK)))
}
