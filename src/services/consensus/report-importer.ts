import { Counter } from 'prom-client'
import type { Context } from '../../context.js'
import { isUnlisted } from '../../net/unlisted.js'
import type { NostrEvent } from '../../nostr/event.js'
import { type Claims, readAnnouncement, readReport } from '../../nostr/monitor-dialects.js'
import { hasRightId, hasRightSignature } from '../../nostr/verify.js'
import { DAY, now } from '../../runtime/clock.js'
import {
  RELAYS_REPORTED,
  type ReportVersion,
  saveReports,
  selectVersions,
} from '../../store/consensus/monitor-reports.js'
import {
  type Hearing,
  recordAnnouncement,
  recordHearings,
  selectVoters,
  type Voter,
} from '../../store/consensus/monitors.js'
import { lockConsensus, markUndecided } from '../../store/consensus/relay-states.js'
import type { Sql } from '../../store/database.js'
import { grantedStanding } from './standing.js'
import { withTime } from './timeliness.js'
import { freshFor, longestPause, periodOf } from './votes.js'

export const ANNOUNCEMENT = 10166
export const REPORT = 30166
export const RETENTION = 30 * DAY
const CLOCK_SKEW = 60

/** None of these holds back our own key or one in `consensus.trusted_monitors`. */
export const REPORT_LIMITS = {
  monitors: 1000,
  reportsPerMonitor: 20_000,
  reports: 1_000_000,
  /** Of all monitors that are not established, so that they cannot take the room of those that are. */
  newcomerReports: 250_000,
}

type Fate = 'stored' | 'old' | 'forged' | 'future' | 'unreadable' | 'blocked' | 'no-room'

interface Arrival {
  event: NostrEvent
  url: string
  claims: Claims
}

/** NIP-01: the later date wins, and within a second the lower id. */
const supersedes = (event: NostrEvent, held: ReportVersion): boolean =>
  event.created_at > held.createdAt || (event.created_at === held.createdAt && event.id < held.id)

const keyOf = (pubkey: string, url: string): string => pubkey + url

/** The monitors heard in one batch, and the room that is left for them. */
class Roll {
  readonly hearings = new Map<string, Hearing>()
  private monitors: number
  private reports = 0
  private newcomerReports = 0

  constructor(
    readonly voters: Map<string, Voter>,
    private readonly context: Context,
    private readonly limits: typeof REPORT_LIMITS,
  ) {
    this.monitors = voters.size
    for (const voter of voters.values()) this.count(voter, voter.relayCount)
  }

  /** Undefined if there is no room for the monitor, or for one more relay of it. */
  hear({ pubkey, created_at }: NostrEvent, isNewRelay: boolean): Hearing | undefined {
    const { config, signer } = this.context
    const granted = grantedStanding(pubkey, signer.pubkey, config.consensus.trusted_monitors)
    const voter = this.voters.get(pubkey)
    const standing = voter?.standing ?? granted ?? 'newcomer'
    const heard = this.hearings.get(pubkey)
    const hearing = heard ?? {
      pubkey,
      standing,
      lastSeen: 0,
      lastReport: 0,
      newRelays: 0,
      atWork: false,
      longestPause: longestPause(voter ?? { frequency: null }),
    }
    const isNewKey = !voter && !heard
    const isFull =
      (isNewKey && this.monitors >= this.limits.monitors) ||
      (isNewRelay &&
        ((voter?.relayCount ?? 0) + hearing.newRelays >= this.limits.reportsPerMonitor ||
          this.reports >= this.limits.reports ||
          (standing !== 'established' && this.newcomerReports >= this.limits.newcomerReports)))
    if (isFull && granted !== 'established' && pubkey !== signer.pubkey) return undefined
    this.monitors += Number(isNewKey)
    this.count(hearing, Number(isNewRelay))
    hearing.newRelays += Number(isNewRelay)
    hearing.lastSeen = Math.max(hearing.lastSeen, created_at)
    this.hearings.set(pubkey, hearing)
    return hearing
  }

  private count({ standing }: Pick<Voter, 'standing'>, reports: number): void {
    this.reports += reports
    if (standing !== 'established') this.newcomerReports += reports
  }
}

/** The one way in for monitors' events, ours included. The outcome does not depend on their order or on repeats. */
export class ReportImporter {
  private readonly outcomes: Counter<'outcome'>

  constructor(
    private readonly context: Context,
    private readonly limits: typeof REPORT_LIMITS = REPORT_LIMITS,
  ) {
    this.outcomes = new Counter({
      name: 'relaysonde_monitor_events_total',
      help: "Monitors' events, by what became of them",
      labelNames: ['outcome'],
      registers: [context.metrics],
    })
  }

  /** Checks ids and signatures, then stores. */
  take(events: NostrEvent[]): Promise<number> {
    const genuine = events.filter((event) => hasRightId(event) && hasRightSignature(event))
    this.note('forged', events.length - genuine.length)
    return this.store(genuine)
  }

  /** Stores events that are known to be genuine, and says how many changed anything. */
  async store(events: NostrEvent[]): Promise<number> {
    const { config, db, dialer, signer } = this.context
    const at = now()
    const announcements: NostrEvent[] = []
    const arrivals: Arrival[] = []
    for (const event of events) {
      const report = event.kind === REPORT && readReport(event, event.pubkey === signer.pubkey)
      if (event.created_at > at + CLOCK_SKEW) this.note('future')
      else if (event.kind === ANNOUNCEMENT) announcements.push(event)
      else if (!report) this.note('unreadable')
      // Nobody should be sent to an address on their own network by a stranger's report.
      else if (dialer.screen(report.url, event.pubkey === signer.pubkey && !isUnlisted(config, report.url)))
        this.note('blocked')
      else if (event.created_at < at - RETENTION) this.note('old')
      else arrivals.push({ event, ...report })
    }
    if (announcements.length + arrivals.length === 0) return 0
    const outcomes = await db.sql.begin(async (sql) => {
      await lockConsensus(sql)
      return [...(await this.announce(sql, announcements, at)), ...(await this.report(sql, arrivals, at))]
    })
    for (const outcome of outcomes) this.note(outcome)
    return outcomes.filter((outcome) => outcome === 'stored').length
  }

  private note(outcome: Fate, count = 1): void {
    this.outcomes.inc({ outcome }, count)
  }

  private async roll(sql: Sql): Promise<Roll> {
    return new Roll(await selectVoters(sql, this.context.signer.pubkey), this.context, this.limits)
  }

  private async announce(sql: Sql, events: NostrEvent[], at: number): Promise<Fate[]> {
    if (events.length === 0) return []
    const roll = await this.roll(sql)
    const admitted = new Set(events.filter((event) => roll.hear(event, false)))
    await recordHearings(sql, [...roll.hearings.values()], at)
    const outcomes = events.map(async (event): Promise<Fate> => {
      if (!admitted.has(event)) return 'no-room'
      return (await recordAnnouncement(sql, event, readAnnouncement(event))) ? 'stored' : 'old'
    })
    return Promise.all(outcomes)
  }

  private async report(sql: Sql, arrivals: Arrival[], at: number): Promise<Fate[]> {
    if (arrivals.length === 0) return []
    const keys = arrivals.map(({ event, url }) => ({ url, pubkey: event.pubkey }))
    const [roll, versions] = await Promise.all([this.roll(sql), selectVersions(sql, keys)])
    const held = new Map(versions.map((version) => [keyOf(version.pubkey, version.url), version]))
    const changed = new Map<string, ReportVersion>()

    const outcomes = arrivals.map(({ event, url, claims }): Fate => {
      const { id, pubkey, created_at: createdAt } = event
      const key = keyOf(pubkey, url)
      const before = changed.get(key) ?? held.get(key)
      const voter = roll.voters.get(pubkey) ?? { frequency: null }
      const times = withTime(before?.times ?? [], createdAt, periodOf(voter))
      if (before && !supersedes(event, before)) {
        if (times.join() === before.times.join()) return 'old'
        changed.set(key, { ...before, times })
        return 'stored'
      }
      const hearing = roll.hear(event, !before)
      if (!hearing) return 'no-room'
      hearing.lastReport = Math.max(hearing.lastReport, createdAt)
      hearing.atWork ||= at <= createdAt + freshFor(voter)
      changed.set(key, { url, pubkey, createdAt, id, times, claims })
      return 'stored'
    })

    if (changed.size > 0) {
      const reports = [...changed.values()]
      await recordHearings(sql, [...roll.hearings.values()], at)
      await saveReports(sql, reports)
      await markUndecided(sql, [...new Set(reports.map(({ url }) => url))])
      if ([...changed.keys()].some((key) => !held.has(key))) await sql`select pg_notify(${RELAYS_REPORTED}, '')`
    }
    return outcomes
  }
}
