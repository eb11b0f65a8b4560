// How often standing backups look at relays. What that costs is bounded by these, however many people there are.
import { DAY, HOUR, MINUTE } from '../../../runtime/clock.js'

/** A connection costs more than all that is asked on it, so only the relays with most people are visited often. */
const BUSIEST = 20
const SECONDS_BETWEEN_VISITS = { busiest: 15 * MINUTE, others: 6 * HOUR }
/** Checks for losses, over all people and relays, come about this far apart, until each comes only once a day. */
const SECONDS_A_CHECK = 20

export interface Schedule {
  /** Longest overdue first. */
  due: string[]
  /** A person's events on a relay are checked at the first visit after this long. */
  checkSeconds: number
}

/** `relays` are the busiest first. An operator who syncs more often than usual has the busiest visited that often. */
export function scheduleOf(
  relays: { url: string; people: number; visitedAt: number }[],
  syncInterval: number,
  at: number,
): Schedule {
  const often = Math.min(SECONDS_BETWEEN_VISITS.busiest, syncInterval)
  const due = relays
    .map(({ url, visitedAt }, place) => ({
      url,
      dueAt: visitedAt + (place < BUSIEST ? often : SECONDS_BETWEEN_VISITS.others),
    }))
    .filter(({ dueAt }) => dueAt <= at)
    .sort((a, b) => a.dueAt - b.dueAt)
  const checks = relays.reduce((sum, { people }) => sum + people, 0)
  return { due: due.map(({ url }) => url), checkSeconds: Math.min(DAY, checks * SECONDS_A_CHECK) }
}

/** The most that one may have of `room`: an equal part of what those who need less than that leave. */
export function fairShare(room: number, others: number[]): number {
  let [left, sharing] = [room, others.length + 1]
  for (const need of others.toSorted((a, b) => a - b)) {
    if (need >= left / sharing) break
    left -= need
    sharing--
  }
  return Math.floor(left / sharing)
}
