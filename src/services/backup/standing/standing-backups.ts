import { hash } from 'node:crypto'
import type { Letters } from '../../../doors/chat/letters.js'
import type { Contact } from '../../../jobs/door.js'
import { hostKey } from '../../../net/server-names.js'
import type { Background } from '../../../runtime/background.js'
import { DAY, MINUTE, now } from '../../../runtime/clock.js'
import { type Component, type Enabling, ONCE } from '../../../runtime/component.js'
import { AT_ONCE, type Loop } from '../../../runtime/loop.js'
import { Problem } from '../../../runtime/problem.js'
import { PART } from '../../../shares/standing.js'
import { readingOf } from '../../../store/backup/readings.js'
import {
  countStanding,
  endStanding,
  lockStanding,
  saveStanding,
  standingUntil,
} from '../../../store/backup/standing.js'
import { currentAmong, setStandingRelays, standingRelays } from '../../../store/backup/standing-relays.js'
import type { Sql } from '../../../store/database.js'
import { standings } from '../../../store/shares/standings.js'
import type { BackedUp } from '../backup.js'
import type { ReadingResources } from '../read-relay.js'
import { relaysToTend } from './relay-choice.js'
import { scheduleOf } from './schedule.js'
import { Tending } from './tending.js'
import { Visit } from './visit.js'

const NAME = 'standing-backups'
const TERM_SECONDS = 365 * DAY
const PLACES = 5000
const TEND_MS = 5000
const VISITS_AT_ONCE = 16
/** Lists are strangers' words, and may name any number of paths on one host. */
const VISITS_TO_A_HOST = { limit: 6, windowSeconds: MINUTE }

/** Goes on backing up those who asked for that, and writes to them when something is lost. */
export class StandingBackups implements Component {
  private readonly tending: Tending
  private readonly visits = new Map<string, Promise<void>>()
  private background: Background
  private loops: Loop[] = []

  constructor(
    private readonly resources: ReadingResources,
    letters: Pick<Letters, 'write'>,
  ) {
    this.tending = new Tending(resources.context, letters)
    this.background = resources.context.supervisor.begin(NAME)
  }

  enable({ argument }: Enabling): void {
    const background = this.resources.context.supervisor.begin(NAME)
    this.background = background
    if (argument === ONCE) return
    this.loops = [
      background.loop({
        name: 'finding relays to visit',
        everyMs: TEND_MS,
        restMs: 100,
        step: async () => void (await this.startVisits()),
      }),
      background.loop({
        name: 'tending standing backups',
        everyMs: TEND_MS,
        restMs: 500,
        step: async (signal) => ((await this.tend(signal)) ? AT_ONCE : undefined),
      }),
    ]
  }

  async disable(deadline?: AbortSignal): Promise<void> {
    await this.background.stop(deadline)
  }

  /** Does all that is due, without the loops. */
  async catchUp(): Promise<void> {
    while ((await this.startVisits()) > 0) await Promise.race(this.visits.values())
    while (await this.tend(this.background.signal));
  }

  /** When the person's lapses, if they have one. */
  until(pubkey: string): Promise<number | undefined> {
    return standingUntil(this.resources.context.db.sql, pubkey)
  }

  async refuseBeyondLimits(pubkey: string, sql: Sql = this.resources.context.db.sql): Promise<void> {
    if ((await standingUntil(sql, pubkey)) !== undefined) return
    const [standing = 'new'] = await standings(sql, [pubkey])
    if ((await countStanding(sql)) < PLACES * PART[standing]) return
    throw new Problem(
      'rate-limited',
      'the bot keeps as many standing backups as it will; a backup without keep still works',
    )
  }

  /** Begins or renews one, from a backup that its person has just made. */
  async begin({ report, views }: BackedUp, contact: Contact | undefined): Promise<void> {
    const { context } = this.resources
    const { pubkey: author, wiped } = report
    const holders = report.relays.flatMap(({ url, found }) => (found > 0 ? url : []))
    const relays = await relaysToTend(context, author, holders)
    for (const relay of relays) {
      if (!views.some(({ url, unread }) => url === relay.url && unread === undefined)) continue
      const reading = await readingOf(context.db.sql, { author, url: relay.url })
      relay.lost = reading ? (await currentAmong(context.db.sql, author, reading.lost)).lasting : 0
    }
    await context.db.sql.begin(async (sql) => {
      await lockStanding(sql)
      await this.refuseBeyondLimits(author, sql)
      await saveStanding(sql, {
        pubkey: author,
        until: now() + TERM_SECONDS,
        contact: contact ?? {},
        wiped: wiped?.id ?? null,
      })
      await setStandingRelays(sql, author, relays)
    })
  }

  /** False if the person had none. */
  end(pubkey: string): Promise<boolean> {
    return endStanding(this.resources.context.db.sql, pubkey)
  }

  private tend(signal: AbortSignal): Promise<boolean | undefined> {
    return this.resources.context.cluster.withLease(NAME, signal, (leased) => this.tending.pass(leased))
  }

  /** A slow relay delays no other. Says how many visits are under way. */
  private async startVisits(): Promise<number> {
    const { cluster, config, db, shares } = this.resources.context
    const { background } = this
    const underWay = new Set(this.visits.keys())
    const { due, checkSeconds } = scheduleOf(await standingRelays(db.sql), config.synchronizer.interval, now())
    const hosts = shares.budget('standing-visits', VISITS_TO_A_HOST)
    for (const url of due) {
      if (this.visits.size >= VISITS_AT_ONCE) break
      if (underWay.has(url) || !hosts.take(hostKey(url))) continue
      // Hashed, because a relay that only an encrypted job named must not show in the database's log.
      const lease = `visit ${hash('sha256', url).slice(0, 32)}`
      const visit = cluster.withLease(lease, background.signal, async (signal) => {
        await new Visit(this.resources, url, signal).run(now() - checkSeconds)
        for (const loop of this.loops) loop.wake()
      })
      this.visits.set(
        url,
        background.spawn('visiting a relay', visit).then(() => void this.visits.delete(url)),
      )
    }
    return this.visits.size
  }
}
