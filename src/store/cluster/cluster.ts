import { randomUUID } from 'node:crypto'
import type { Background } from '../../runtime/background.js'
import type { Component, Health, ReportsHealth } from '../../runtime/component.js'
import type { Logger } from '../../runtime/log.js'
import type { LoopPlan } from '../../runtime/loop.js'
import { codeOf } from '../../runtime/problem.js'
import { isRunning, MACHINE, type ProcessIdentity, THIS_PROCESS } from '../../runtime/process-identity.js'
import { abortable, finishBy, sharedController, withSignal } from '../../runtime/signals.js'
import type { Supervisor } from '../../runtime/supervisor.js'
import { type Database, isOutage, LostTouch } from '../database.js'

const BEAT_MS = 2000
const BEAT_PATIENCE_MS = 10_000
/** A process that could not renew its row for this long stops its work, before the others take it over. */
const FENCE_MS = 25_000
const DEAD_AFTER_SECONDS = 35
/** After an outage every row is old. Nobody is judged by age until all have had these beats to renew theirs. */
const GRACE_BEATS = 5
const ECHO_CHANNEL = 'relaysonde_beat'
const UNHEARD_BEATS = 4
/** A lease's foreign key fails once the others have cleared this process away, until its next beat. */
const NO_SUCH_PROCESS = '23503'

export interface Lease {
  /** The names that were free, and are now held. */
  held: string[]
  /** Aborts if this process may have been taken for dead. Stop the work then. */
  signal: AbortSignal
  /** Frees `names`, by default all. It never rejects: a release that fails is made when the database is back. */
  release(names?: string[]): Promise<void>
}

/** Work that one process at a time does for as long as it lives. The others ask for the lease again every `everyMs`. */
export interface Leadership extends Pick<LoopPlan, 'name' | 'everyMs'> {
  lease: string
  lead(signal: AbortSignal): Promise<void>
}

/** This process among those that share the database: says that it lives, clears away the dead, and hands out leases. */
export class Cluster implements Component, ReportsHealth {
  readonly id: string = randomUUID()
  private standing = sharedController()
  private fence?: NodeJS.Timeout
  private goodBeats = 0
  /** Beats since one last came back as a notification; undefined until one has. */
  private unheard?: number
  private unreleased: { token: string; names: string[] }[] = []
  private running?: { background: Background; unlisten(): void }
  private readonly db: Database
  private readonly log: Logger
  private readonly supervisor: Supervisor

  constructor({ db, log, supervisor }: { db: Database; log: Logger; supervisor: Supervisor }) {
    this.db = db
    this.log = log
    this.supervisor = supervisor
  }

  async enable(): Promise<void> {
    const unlisten = await this.db.listen(ECHO_CHANNEL, (id) => {
      if (id === this.id) this.unheard = 0
    })
    await this.beat()
    const background = this.supervisor.begin('cluster')
    this.running = { background, unlisten }
    background.loop({
      name: 'the heartbeat',
      everyMs: BEAT_MS,
      firstAfterMs: BEAT_MS,
      step: (stop) => this.beatAgain(stop),
    })
  }

  async disable(deadline?: AbortSignal): Promise<void> {
    this.running?.unlisten()
    await this.running?.background.stop(deadline)
    clearInterval(this.fence)
    this.loseStanding()
    if (this.goodBeats === 0 || this.db.overdue.aborted) return
    await finishBy(deadline, this.db.sql`delete from processes where id = ${this.id}`)
  }

  health(): Health {
    return this.goodBeats > 0 ? { status: 'ok' } : { status: 'degraded', detail: 'the database does not answer' }
  }

  /** Aborts when work that this process has claimed may have gone to another. Read it anew for each piece of work. */
  get signal(): AbortSignal {
    return this.standing.signal
  }

  /** Takes those of `names` that nobody holds, this process included. It does not wait for the others. */
  async lease(names: string[]): Promise<Lease> {
    const token = randomUUID()
    const { signal } = this
    try {
      // In one order everywhere, or two overlapping sets could deadlock.
      const rows = await this.db.sql<{ name: string }[]>`
        insert into leases (name, process, token)
        select name, ${this.id}, ${token} from unnest(${names}::text[]) as name order by name
        on conflict do nothing returning name`
      const held = rows.map(({ name }) => name)
      return { held, signal, release: (some = held) => this.release(token, some) }
    } catch (error) {
      // The insert may have committed just before the connection broke.
      this.unreleased.push({ token, names })
      throw codeOf(error) === NO_SUCH_PROCESS ? new LostTouch() : error
    }
  }

  /** Runs `work` under the lease `name`. Resolves to undefined, without running it, if that is held. */
  async withLease<T>(
    name: string,
    signal: AbortSignal | undefined,
    work: (signal: AbortSignal) => Promise<T>,
  ): Promise<T | undefined> {
    const lease = await this.lease([name])
    if (lease.held.length === 0) return undefined
    try {
      return await withSignal({ parents: [signal, lease.signal] }, work)
    } finally {
      await lease.release()
    }
  }

  /** The plan for a loop that leads, or stands by. */
  leading({ name, lease, everyMs, lead }: Leadership): LoopPlan {
    return { name, everyMs, isStanding: true, step: (signal) => this.withLease(lease, signal, lead) }
  }

  private async release(token: string, names: string[]): Promise<void> {
    if (names.length === 0) return
    try {
      await this.db.sql`delete from leases where name = any(${names}::text[]) and token = ${token}`
    } catch (err) {
      this.supervisor.report('cluster', 'releasing a lease', err)
      this.unreleased.push({ token, names })
    }
  }

  private loseStanding(): void {
    this.standing.abort(new LostTouch())
    this.standing = sharedController()
  }

  /** An outage is no failure of this loop, which keeps its pace through one: it is how the others learn of its end. */
  private async beatAgain(stop: AbortSignal): Promise<void> {
    const wasWell = this.goodBeats > 0
    await withSignal({ parents: [stop], timeoutMs: BEAT_PATIENCE_MS }, async (signal) => {
      try {
        await abortable(this.beat(), signal)
        if (wasWell) return
        this.log.info('the database answers again')
        this.supervisor.resume()
      } catch (err) {
        if (stop.aborted) return
        this.goodBeats = 0
        if (!signal.aborted && !isOutage(err)) throw err
        if (wasWell) this.log.warn({ err }, 'the database does not answer; work resumes when it does')
      }
    })
  }

  private async beat(): Promise<void> {
    const { sql } = this.db
    const renewed = await sql`update processes set seen_at = extract(epoch from now()) where id = ${this.id}`
    if (renewed.count === 0) {
      this.loseStanding()
      await sql`insert into processes ${sql({ id: this.id, machine: MACHINE, ...THIS_PROCESS })} on conflict do nothing`
    }
    clearInterval(this.fence)
    this.fence = setInterval(() => {
      this.loseStanding()
      // The database may be well, and only these connections dead.
      this.db.sever()
    }, FENCE_MS).unref()
    this.goodBeats++
    await Promise.all(this.unreleased.splice(0).map(({ token, names }) => this.release(token, names)))
    await this.clearAwayTheDead()
    await this.sendEcho()
  }

  /**
   * After a failover a new connection may work while the old ones hang. The listening one is the oldest, so when it no
   * longer hears this process's own beats, all are dropped.
   */
  private async sendEcho(): Promise<void> {
    if (this.unheard !== undefined && ++this.unheard > UNHEARD_BEATS) {
      this.unheard = undefined
      this.log.warn('connections to the database have gone silent; making new ones')
      return this.db.sever()
    }
    await this.db.sql`select pg_notify(${ECHO_CHANNEL}, ${this.id})`
  }

  private async clearAwayTheDead(): Promise<void> {
    const { sql } = this.db
    const others = await sql<({ id: string; machine: string; silent: boolean } & ProcessIdentity)[]>`
      select id, machine, pid, birth, seen_at < extract(epoch from now()) - ${DEAD_AFTER_SECONDS}::int as silent
      from processes where id <> ${this.id}`
    const dead = others.filter(
      (other) => (other.silent && this.goodBeats > GRACE_BEATS) || (other.machine === MACHINE && !isRunning(other)),
    )
    if (dead.length === 0) return
    await sql`delete from processes where id = any(${dead.map(({ id }) => id)}::uuid[])`
    this.log.info({ pids: dead.map(({ pid }) => pid) }, 'taking over the work of processes that died')
  }
}
