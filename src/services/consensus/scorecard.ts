import type { Claims } from '../../nostr/monitor-dialects.js'
import type { Analytics } from '../../shapes/monitor-list.js'
import { REQUIREMENTS } from '../../shapes/relay-state.js'
import type { Voter } from '../../store/consensus/monitors.js'
import { type Answer, listAgreement, type Timing, timingAgreement, timings, valueAgreement } from './agreement.js'
import { agreedValue, rounded } from './ballot.js'
import { inTime, livenessVoices } from './liveness.js'
import { type Absence, punctuality } from './timeliness.js'
import { type Evidence, freshFor, periodOf, roundEndsAt, UNKNOWN_SCORE, weigh } from './votes.js'

/** On fewer relays than this, a fit to the monitor's distance explains anything. */
const MIN_COMPARED = 3

const FACTS: ((claims: Claims) => string | boolean | null | undefined)[] = [
  (claims) => claims.software,
  (claims) => claims.country,
  ...REQUIREMENTS.map((name) => (claims: Claims) => claims.requirements[name]),
]

class Mean {
  count = 0
  private sum = 0

  add(value: number): void {
    this.sum += value
    this.count++
  }

  get value(): number | undefined {
    return this.count > 0 ? this.sum / this.count : undefined
  }
}

class Marks {
  covered = 0
  readonly liveness = new Mean()
  readonly facts = new Mean()
  readonly punctuality = new Mean()
  readonly timings: Timing[] = []
}

function weightedMean(parts: [weight: number, value: number | undefined][]): number {
  const known = parts.filter(([, value]) => value !== undefined)
  const total = known.reduce((sum, [weight]) => sum + weight, 0)
  return known.reduce((sum, [weight, value = 0]) => sum + weight * value, 0) / total
}

/** Marks every monitor, one relay at a time. It goes by standing alone, so no score feeds on itself. */
export class Scorecard {
  private readonly marks = new Map<Voter, Marks>()
  private liveRelays = 0

  constructor(
    private readonly now: number,
    private readonly absences: Absence[] = [],
  ) {}

  add(evidence: Evidence): void {
    const voices = livenessVoices(evidence, this.now)
    const votes = inTime(weigh(voices, () => 1))
    const online = agreedValue(
      votes.map(({ value, weight }) => ({ value: value.online, weight })),
      1 / 2,
    )?.value
    // Relays that only newcomers know may be made up, and would lower everybody's coverage.
    const isLive = online && votes.some(({ voter, value }) => value.online && voter.standing === 'established')
    const fresh = evidence.reports.filter(({ voter, report }) => this.now <= report.createdAt + freshFor(voter))
    if (isLive) {
      this.liveRelays++
      for (const { voter } of fresh) this.of(voter).covered++
    }

    for (const { voter, report } of online === false ? [] : evidence.reports) {
      // A monitor at work owes no report on a relay that may be dead, nor one from before we listened.
      const isAtWork = this.now <= voter.lastReport + freshFor(voter)
      const isOwed = !isAtWork || (online && this.now > roundEndsAt(voter))
      const until = isOwed ? this.now : report.createdAt
      const share = voter.frequency && punctuality(report.times, periodOf(voter), this.absences, until)
      if (typeof share === 'number') this.of(voter).punctuality.add(share)
    }

    const answers = <T>(question: (claims: Claims) => T | null | undefined): Answer<T>[] =>
      fresh.flatMap(({ voter, report }): Answer<T>[] => {
        const value = question(report.claims)
        return value === null || value === undefined ? [] : [[voter, value]]
      })
    const liveness = valueAgreement(voices.map(({ voter, value }) => [voter, value.online]))
    const facts = FACTS.flatMap((question) => valueAgreement(answers(question)))
    const nips = listAgreement(answers((claims) => (claims.nips.length > 0 ? claims.nips : null)))
    for (const [voter, share] of liveness) this.of(voter).liveness.add(share)
    for (const [voter, share] of [...facts, ...nips]) this.of(voter).facts.add(share)
    for (const [voter, timing] of timings(answers((claims) => claims.rtt.open))) this.of(voter).timings.push(timing)
  }

  scoresOf(voter: Voter): Omit<Analytics, 'relayCount'> {
    const marks = this.of(voter)
    const coverage = this.liveRelays > 0 ? marks.covered / this.liveRelays : undefined
    const timeliness = marks.punctuality.value
    const consistency =
      marks.liveness.count < MIN_COMPARED
        ? undefined
        : weightedMean([
            [0.4, marks.liveness.value],
            [0.3, marks.facts.value],
            [0.3, timingAgreement(marks.timings)],
          ])
    const reliability =
      (consistency ?? timeliness) === undefined
        ? undefined
        : weightedMean([
            [0.2, coverage ?? UNKNOWN_SCORE],
            [0.5, consistency ?? UNKNOWN_SCORE],
            [0.3, timeliness ?? UNKNOWN_SCORE],
          ])
    const shown = (score: number | undefined): number | null => (score === undefined ? null : rounded(score))
    return {
      pubkey: voter.pubkey,
      standing: voter.standing,
      coverage: shown(coverage),
      consistency: shown(consistency),
      timeliness: shown(timeliness),
      reliability: shown(reliability),
    }
  }

  private of(voter: Voter): Marks {
    const marks = this.marks.get(voter) ?? new Marks()
    this.marks.set(voter, marks)
    return marks
  }
}
