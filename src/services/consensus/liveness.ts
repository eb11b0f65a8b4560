import { DAY } from '../../runtime/clock.js'
import type { Report } from '../../store/consensus/monitor-reports.js'
import type { Voter } from '../../store/consensus/monitors.js'
import { totalWeight } from './ballot.js'
import { type Evidence, freshFor, isEstablished, periodOf, roundEndsAt, type Voice, type Weighed } from './votes.js'

/** Dead relays are checked a week apart at most, so that is how long our own "offline" has to hold. */
const FAILED_CHECK_HOLDS = 8 * DAY
/** What is outweighed counts for at most this share of what outweighs it, and so still shows in the support. */
const OUTWEIGHED = 1 / 2
/** The consistency that a monitor needs to be believed with nobody to confirm it. */
const CREDIBLE = 0.8

export interface Liveness {
  online: boolean
  /** The time that it speaks of: that of the report, of the first round that was missed, or of our first failure. */
  asOf: number
  /** When this is no longer worth anything. */
  until: number
}

type LivenessVote = Weighed<Liveness>

function livenessOf(voter: Voter, { createdAt, claims }: Report, now: number): Voice<Liveness> | undefined {
  const lapsesAt = createdAt + freshFor(voter)
  const opened = claims.rtt.open !== null
  // A monitor that never opens a socket has no view on this.
  if (!opened && voter.checks.length > 0 && !voter.checks.includes('open')) return undefined
  if (now <= lapsesAt) return { voter, at: createdAt, value: { online: opened, asOf: createdAt, until: lapsesAt } }
  // Most monitors publish nothing for a dead relay, so one that goes on with other relays has said "offline".
  const until = voter.lastReport + freshFor(voter)
  const wentOn = voter.lastReport > Math.max(lapsesAt, roundEndsAt(voter)) && now <= until
  if (!wentOn || voter.own) return undefined
  return { voter, at: lapsesAt, value: { online: false, asOf: createdAt + periodOf(voter), until } }
}

/** Each monitor's say on whether the relay is online. */
export function livenessVoices({ reports, failedCheck: failed }: Evidence, now: number): Voice<Liveness>[] {
  const voices = reports.flatMap(({ voter, report }) =>
    failed && voter.own ? [] : (livenessOf(voter, report, now) ?? []),
  )
  if (failed && now <= failed.at + FAILED_CHECK_HOLDS) {
    // From the first failure on, or a relay that shuts only us out would flip with each of our checks.
    const { voter, at, since = at } = failed
    voices.push({ voter, at, value: { online: false, asOf: since, until: at + FAILED_CHECK_HOLDS } })
  }
  return voices
}

/**
 * The observation that is beyond one monitor's power to make up: our own, or an opening by two established monitors.
 * Theirs prevails over a failure of ours if it came later, and they outnumber the others who find the relay down.
 */
function confirmed(votes: LivenessVote[]): Pick<Liveness, 'online' | 'asOf'> | undefined {
  const own = votes.find(({ voter }) => voter.own)?.value
  if (own?.online) return own
  const others = votes.filter((vote) => isEstablished(vote) && !vote.voter.own)
  const openings = others.map(({ value }) => value).filter(({ online, asOf }) => online && asOf > (own?.asOf ?? 0))
  const isSoleWitness = others.length === 1 && (others[0]?.voter.consistency ?? CREDIBLE) >= CREDIBLE
  const second = openings.sort((a, b) => b.asOf - a.asOf)[isSoleWitness ? 0 : 1]
  if (!own) return second
  return second && openings.length > others.filter(({ value }) => !value.online).length ? second : own
}

/** The votes, with those cut down that a confirmed observation outweighs: older ones, and a newer one that is alone. */
export function inTime(votes: LivenessVote[]): LivenessVote[] {
  const seen = confirmed(votes)
  if (!seen) return votes
  const against = votes.filter(({ value }) => value.online !== seen.online)
  const newer = against.filter((vote) => isEstablished(vote) && vote.value.asOf > seen.asOf)
  const outweighed = new Set(against.filter((vote) => newer.length < 2 || !newer.includes(vote)))
  const backing = totalWeight(votes.filter((vote) => isEstablished(vote) && vote.value.online === seen.online))
  const scale = Math.min(1, (OUTWEIGHED * backing) / totalWeight([...outweighed]))
  return votes.map((vote) => (outweighed.has(vote) ? { ...vote, weight: vote.weight * scale } : vote))
}
