import { hash } from 'node:crypto'
import type { NostrEvent } from '../../nostr/event.js'
import type { Relay } from '../../relay-client/relay.js'
import { DAY, Wakeup } from '../../runtime/clock.js'
import { withSignal } from '../../runtime/signals.js'
import { eventsById } from '../../store/archive/events.js'
import { visibleIds } from '../../store/archive/visibility.js'
import { forgetReading } from '../../store/errands/backups.js'
import { dueHosts, nextTurn, restoreIds, saveTurn, type Turn } from '../../store/errands/restores.js'
import { CANCELLED_CHANNEL } from '../../store/jobs/jobs.js'
import type { Context } from '../context.js'
import { offerSome } from './offer.js'
import { isDone, stop, type Tally } from './tally.js'

const TEND_MS = 1000
/** An open job is forgotten after seven. */
export const MAX_RESTORE_DAYS = 6
/** Events a minute that one host is sent over all restores, for each job that may be aimed at it. */
const EVENTS_PER_DIAL = 50

interface HostWork {
  done: Promise<unknown>
  /** The job whose turn it is, and what ends that at once. */
  job?: string
  ended: AbortController
}

/**
 * Writes the stored restores to their relays. Waiting for a relay costs a timer and a socket, and no worker. One
 * process at a time writes to a host, and its restores take turns, so more customers do not mean more writes.
 */
export class Restorer {
  private readonly wakeup = new Wakeup()
  readonly wake = this.wakeup.wake
  private readonly hosts = new Map<string, HostWork>()

  constructor(private readonly context: Context) {}

  /** Until the signal aborts. */
  async run(signal: AbortSignal): Promise<void> {
    let unlisten: (() => void) | undefined
    for (; !signal.aborted; await this.wakeup.wait(TEND_MS, signal)) {
      try {
        unlisten ??= await this.context.db.listen(CANCELLED_CHANNEL, (id) => this.cancel(id))
        for (const host of await dueHosts(this.context.db.sql)) if (!this.hosts.has(host)) this.start(host, signal)
      } catch (err) {
        this.context.log.debug({ component: 'errands', err }, 'restores wait for the database')
      }
    }
    unlisten?.()
    await Promise.all([...this.hosts.values()].map(({ done }) => done))
  }

  private cancel(id: string): void {
    for (const { job, ended } of this.hosts.values()) if (job === id) ended.abort()
  }

  private start(host: string, stopping: AbortSignal): void {
    const { cluster, log } = this.context
    const ended = new AbortController()
    // Hashed, because the host of an encrypted job must not show in the database's log.
    const lease = `restore ${hash('sha256', host).slice(0, 32)}`
    const done = withSignal({ parents: [stopping, ended.signal] }, (signal) =>
      cluster.withLease(lease, signal, (leased) => this.serve(host, leased)),
    )
      .catch((err) => ended.signal.aborted || log.debug({ component: 'errands', err }, 'a restore will go on later'))
      .finally(() => this.hosts.delete(host))
    this.hosts.set(host, { done, ended })
  }

  private async serve(host: string, signal: AbortSignal): Promise<void> {
    const { db, relays } = this.context
    const work = this.hosts.get(host)
    const sessions = new Map<string, Relay>()
    try {
      for (let turn = await nextTurn<Tally>(db.sql, host); work && turn; turn = await nextTurn(db.sql, host)) {
        signal.throwIfAborted()
        const { url, isPrivate } = turn
        const relay = sessions.get(url) ?? relays.to({ url, trusted: false }, { signal, private: isPrivate })
        sessions.set(url, relay)
        work.job = turn.job
        await this.take(turn, relay, work.ended, signal)
      }
    } finally {
      for (const relay of sessions.values()) relay.close()
    }
  }

  private async take(turn: Turn<Tally>, relay: Relay, ended: AbortController, signal: AbortSignal): Promise<void> {
    const { config, db } = this.context
    const { tally } = turn
    if (Date.now() - turn.receivedMs > MAX_RESTORE_DAYS * DAY * 1000) {
      stop(tally, `a restore lasts ${MAX_RESTORE_DAYS} days at most; ask again to go on`)
    }
    const dueAt = isDone(tally)
      ? 0
      : await offerSome(relay, {
          tally,
          load: (from, count) => this.load(turn, from, count),
          save: async () => (await saveTurn(db.sql, turn, turn.dueMs)) || ended.abort(),
          gapMs: 60_000 / (config.dvm.rate_limit.per_host_per_minute * EVENTS_PER_DIAL),
          signal,
        })
    // The relay now has old events that a backup's last reading of it did not see.
    if (tally.accepted > 0) await forgetReading(db.sql, turn)
    await saveTurn(db.sql, turn, isDone(tally) ? null : Math.floor(dueAt * 1000))
  }

  /** A restore may take days, and their author goes on deleting and replacing. */
  private async load({ job, author }: Turn<Tally>, from: number, count: number): Promise<(NostrEvent | string)[]> {
    const { sql } = this.context.db
    const ids = await restoreIds(sql, job, from, count)
    const events = await eventsById(sql, await visibleIds(sql, ids, { pubkeys: [author], publicUrl: null }))
    const byId = new Map(events.map((event) => [event.id, event]))
    return ids.map(
      (id) => byId.get(id) ?? 'it was deleted, replaced or dropped, or has expired, since the restore began',
    )
  }
}
