import type { Config } from '../../config/schema.js'
import type { Background } from '../../runtime/background.js'
import { HOUR, MINUTE, now, pause } from '../../runtime/clock.js'
import type { Logger } from '../../runtime/log.js'
import type { Loop } from '../../runtime/loop.js'
import { sizeText } from '../../runtime/wording.js'
import type { Account } from '../../shares/account.js'
import { LimitMet } from '../../shares/limit.js'
import { type Footprint, lackOfRoom, reserveOf, shareOf, sizeOf } from '../../shares/room.js'
import type { Standing } from '../../shares/standing.js'
import { customerBytes } from '../archive/provenance.js'
import type { Database } from '../database.js'
import { KEEP_AT_LEAST_SECONDS, pruneJobs } from '../jobs/jobs.js'
import { pruneAnswers } from '../publishing/outbox.js'
import { type Footprints, readFootprints } from './footprints.js'
import { forgetJobSightings } from './job-sightings.js'
import { standings } from './standings.js'

const MEASURE_EVERY_MS = 60_000
/** Measuring reads every job, so it is followed by a rest of this many times its length, and of two seconds at least. */
const REST = { factor: 50, leastMs: 2000 }
/** Old answers go early once the reserve is this full, if they take this much of it. */
const CROWDED = { all: 0.5, answers: 0.1 }
/** Sightings on relays that only jobs have read may take this much of it. */
const SIGHTINGS_PART = 0.2
const WARN_EVERY_SECONDS = 10 * MINUTE
const NOTHING: Footprint = { answers: 0, held: 0 }

interface Parts {
  config: Config
  log: Logger
  db: Database
  shares: Account
}

/** What this process has charged, in bytes. */
class Charges {
  total = 0
  readonly customers = new Map<string, number>()
}

/** The room for all that jobs leave in the database. It is apart from the archive's, so that no job costs that an event. */
export class Reserve {
  private reading: Footprints = { all: NOTHING, customers: new Map(), oldestAt: null, freesAt: null }
  /** Since the reading began. The last is the one that is added to. */
  private charges = [new Charges()]
  private loop?: Loop
  private warnedAt = 0

  constructor(private readonly parts: Parts) {}

  /** In bytes. Undefined if the database may grow without limit. */
  get size(): number | undefined {
    const { max_size } = this.parts.config.storage
    return max_size === null ? undefined : reserveOf(max_size)
  }

  /** Keeps the figures fresh, until `background` stops. */
  start(background: Background): void {
    if (this.size === undefined) return
    const step = async (signal: AbortSignal): Promise<void> => {
      const startedAt = performance.now()
      await this.measure()
      await pause(Math.max(REST.leastMs, REST.factor * (performance.now() - startedAt)), signal)
    }
    this.loop = background.loop({ name: "measuring the jobs' reserve", everyMs: MEASURE_EVERY_MS, step })
  }

  /** For what is about to be stored for a customer, other than events. It counts until the next reading has it. */
  charge(customer: string, bytes: number): void {
    const charges = this.charges.at(-1)
    if (this.size === undefined || !charges) return
    charges.total += bytes
    charges.customers.set(customer, (charges.customers.get(customer) ?? 0) + bytes)
    this.loop?.wake()
  }

  /** Why a customer can be given no further job now, if that is so. It does not ask the database. */
  refusal(customer: string, standing: Standing): LimitMet | undefined {
    const { size } = this
    const lack = size && lackOfRoom(size, this.footprints(customer), standing)
    return lack ? this.limitMet(lack) : undefined
  }

  /** The room that a customer has taken, how much of it is held events, and the most that they may take. */
  async shareFor(customer: string): Promise<{ own: number; held: number; share?: number }> {
    const { size } = this
    const { sql } = this.parts.db
    if (size === undefined) return { own: 0, held: 0 }
    const standing = await this.standingOf(customer)
    // Each write of a sync asks, so this is where a new key's gives way to a known customer's job.
    if (standing === 'new') await this.parts.shares.precedence.clear
    const held = await customerBytes(sql, customer)
    const { own, all } = this.footprints(customer)
    const share = shareOf(size, held.others + all.answers - own.answers, standing)
    return { own: held.own + own.answers, held: held.own, share }
  }

  /** Charges a large amount if the customer's share has room for it, and otherwise says that it has not. */
  async take(customer: string, bytes: number): Promise<LimitMet | undefined> {
    const { held, share = Infinity } = await this.shareFor(customer)
    // Read again, since another job of theirs may have taken some meanwhile.
    if (held + this.footprints(customer).own.answers + bytes > share) return this.limitMet('share')
    this.charge(customer, bytes)
    return undefined
  }

  /** The refusal of a customer who lacks room. The operator is told what has taken it. */
  limitMet(lack: 'reserve' | 'share'): LimitMet {
    const { log, shares } = this.parts
    shares.noteMet(`room-${lack}`)
    if (now() >= this.warnedAt + WARN_EVERY_SECONDS) {
      this.warnedAt = now()
      const { all } = this.footprints('')
      log.warn(
        { component: 'storage' },
        `${lack === 'share' ? "a customer's share of the jobs' reserve" : "the jobs' reserve"} has run out. ` +
          `Of its ${sizeText(this.size ?? 0)}, answers and chunks take ${sizeText(all.answers)} and events kept for ` +
          `customers ${sizeText(all.held)}. No archived event is dropped for it; a larger storage.max_size gives jobs more`,
      )
    }
    const limit = lack === 'share' ? 'your share of the room for jobs is used up' : 'there is no room for more jobs'
    return new LimitMet(limit, Math.max(MINUTE, (this.reading.freesAt ?? now() + HOUR) - now()))
  }

  /** Reads what jobs have left, and lets old answers go if room is short. */
  async measure(): Promise<void> {
    const { size = Infinity } = this
    const { sql } = this.parts.db
    const earlier = [...this.charges]
    this.charges.push(new Charges())
    this.reading = await readFootprints(sql)
    this.charges = this.charges.filter((charges) => !earlier.includes(charges))

    if (await forgetJobSightings(sql, size * SIGHTINGS_PART)) this.loop?.wake()
    const { all, oldestAt } = this.reading
    const latest = now() - KEEP_AT_LEAST_SECONDS
    const isCrowded = sizeOf(all) > size * CROWDED.all && all.answers > size * CROWDED.answers
    if (!isCrowded || oldestAt === null || oldestAt >= latest) return
    // The older half of what may go, and then another look.
    const before = Math.min(latest, Math.max(oldestAt + HOUR, Math.ceil((oldestAt + latest) / 2)))
    if ((await pruneJobs(sql, before)) + (await pruneAnswers(sql, before)) > 0) this.loop?.wake()
  }

  private async standingOf(customer: string): Promise<Standing> {
    if (this.parts.config.admin.allowed_pubkeys.includes(customer)) return 'regular'
    return (await standings(this.parts.db.sql, [customer]))[0] ?? 'new'
  }

  private footprints(customer: string): { own: Footprint; all: Footprint } {
    const own = { ...(this.reading.customers.get(customer) ?? NOTHING) }
    const all = { ...this.reading.all }
    for (const { total, customers } of this.charges) {
      own.answers += customers.get(customer) ?? 0
      all.answers += total
    }
    return { own, all }
  }
}
