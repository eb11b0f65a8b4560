import { DAY, HOUR, now } from '../../runtime/clock.js'
import type { Standing } from '../../shapes/monitor-list.js'
import type { Voter } from '../../store/consensus/monitors.js'

/** A longer record adds nothing, so a week of work is always enough. */
const FULL_RECORD = 28 * DAY
/** All that dates and breadth can earn, since both can be made up. It decides only on a new bot. */
const HEAD_START = HOUR
const SHARE_OF_BEST = 1 / 4
const ACTIVE_FOR = 2 * DAY

const isActive = (voter: Voter, at: number): boolean => voter.lastReport >= at - ACTIVE_FOR

/** The standing that the operator's settings give a key, or undefined where it has to be earned. */
export function grantedStanding(pubkey: string, ownPubkey: string, trusted: string[]): Standing | undefined {
  if (trusted.length > 0) return trusted.includes(pubkey) ? 'established' : 'untrusted'
  return pubkey === ownPubkey ? 'established' : undefined
}

/** Each monitor's record in seconds: how long we saw it at work, and a head start for the reports it has to show. */
export function recordsOf(voters: Voter[], shown: Map<string, number>, at = now()): Map<Voter, number> {
  // Ours would dwarf the others on a new bot, and leave it the only voice that counts. Old reports of a monitor
  // that has stopped show no work.
  const shownBy = (voter: Voter): number => (voter.own || !isActive(voter, at) ? 0 : (shown.get(voter.pubkey) ?? 0))
  const most = Math.max(1, ...voters.map(shownBy))
  return new Map(
    voters.map((voter) => [voter, Math.min(voter.watched, FULL_RECORD) + (HEAD_START * shownBy(voter)) / most]),
  )
}

/** The record that makes a monitor established: a share of the best among those still at work. */
export function recordNeeded(records: Map<Voter, number>, at: number): number {
  const active = [...records].filter(([voter]) => isActive(voter, at))
  return Math.max(1, SHARE_OF_BEST * Math.max(...active.map(([, record]) => record)))
}

/**
 * The monitors to forget, so that a tenth of the room stays free and a flood that has passed locks no real newcomer
 * out: those with the least record if there are too many keys, then the idlest newcomers if they hold too many reports.
 */
export function surplusOf(
  records: Map<Voter, number>,
  room: { monitors: number; newcomerReports: number },
  isEvictable: (voter: Voter) => boolean,
): Voter[] {
  const byRecord = [...records]
    .sort(([, a], [, b]) => a - b)
    .map(([voter]) => voter)
    .filter(isEvictable)
  const surplus = byRecord.splice(0, records.size - Math.floor(0.9 * room.monitors))
  const newcomers = byRecord.filter(({ standing }) => standing !== 'established')
  let held = newcomers.reduce((sum, { relayCount }) => sum + relayCount, 0)
  for (const voter of newcomers
    .filter(({ relayCount }) => relayCount > 0)
    .sort((a, b) => a.lastReport - b.lastReport)) {
    if (held <= 0.9 * room.newcomerReports) break
    held -= voter.relayCount
    surplus.push(voter)
  }
  return surplus
}
