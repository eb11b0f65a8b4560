import type { Claims } from '../../nostr/monitor-dialects.js'
import { DAY, HOUR, MINUTE } from '../../runtime/clock.js'
import type { Policy } from '../../shapes/policy.js'
import type { Report } from '../../store/consensus/monitor-reports.js'
import type { Voter } from '../../store/consensus/monitors.js'
import type { OwnCheck } from '../../store/consensus/own-checks.js'
import { totalWeight, type Vote } from './ballot.js'

const RECENCY_HALF_LIFE = 3 * HOUR
/** A round may take this much longer than its period. */
const SLACK = 5 * MINUTE
/** Stands in for a score that cannot be judged yet. */
export const UNKNOWN_SCORE = 0.5

/** All that is known about one relay. */
export interface Evidence {
  url: string
  reports: { voter: Voter; report: Report }[]
  /** Our own latest check, if it found the relay offline. We publish nothing then. `since` is the first in a row. */
  failedCheck?: { voter: Voter; at: number; since?: number }
  ownCheck?: OwnCheck
}

/** A monitor's say, before it is weighed. */
export interface Voice<T> {
  voter: Voter
  at: number
  value: T
}

export type Weighed<T> = Voice<T> & Vote<T>

export const isEstablished = ({ voter }: { voter: Voter }): boolean => voter.standing === 'established'

/** The declared frequency, within bounds. */
export function periodOf({ frequency }: Pick<Voter, 'frequency'>): number {
  return Math.min(Math.max(frequency ?? HOUR, MINUTE), DAY)
}

/** A report outlives one missed round, but no declared frequency makes it last much over a day. */
export function freshFor(voter: Pick<Voter, 'frequency'>): number {
  return Math.min(2 * periodOf(voter) + SLACK, DAY + 2 * HOUR)
}

/** A longer silence, the monitor's or of our own listening, lets reports on living relays lapse. */
export function longestPause(voter: Pick<Voter, 'frequency'>): number {
  return freshFor(voter) - periodOf(voter)
}

/** After a break, a monitor has passed a relay over only once a whole round has been heard. */
export function roundEndsAt(voter: Voter): number {
  return voter.runSince + periodOf(voter) + SLACK
}

/** The reports that describe the relay: those near in time to the newest, so a dead relay keeps its last description. */
export function claimVoices({ reports }: Evidence): Voice<Claims>[] {
  const voices = reports
    .filter(({ voter }) => voter.standing !== 'untrusted')
    .map(({ voter, report }) => ({ voter, at: report.createdAt, value: report.claims }))
  // A newcomer's report must not be able to age out those of the established.
  const established = voices.filter(isEstablished)
  const newest = Math.max(...(established.length > 0 ? established : voices).map(({ at }) => at))
  return voices.filter(({ at }) => at >= newest - DAY)
}

/**
 * Gives each voice its weight. However many newcomers there are, together they weigh at most half of the average
 * established vote, or half of a full vote where they are alone.
 */
export function weigh<T>(voices: Voice<T>[], weightOf: (voice: Voice<T>) => number): Weighed<T>[] {
  const votes = voices
    .filter(({ voter }) => voter.standing !== 'untrusted')
    .map((voice) => ({ voter: voice.voter, at: voice.at, value: voice.value, weight: weightOf(voice) }))
  const established = votes.filter(isEstablished)
  const newcomers = votes.filter(({ voter }) => voter.standing === 'newcomer')
  const allowance = (established.length > 0 ? totalWeight(established) / established.length : 1) / 2
  const scale = Math.min(1, allowance / totalWeight(newcomers))
  for (const vote of newcomers) vote.weight *= scale
  return votes
}

export function policyWeight({ weights }: Policy, now: number): (voice: Voice<unknown>) => number {
  return ({ voter, at }) => {
    const recency = 0.5 ** (Math.max(0, now - at) / RECENCY_HALF_LIFE)
    // Never quite zero, so that a lone voice is still a whole vote.
    return Math.max(weights.recency * recency + weights.reliability * (voter.reliability ?? UNKNOWN_SCORE), 0.001)
  }
}
