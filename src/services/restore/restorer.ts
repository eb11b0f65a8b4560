import { hash } from 'node:crypto'
import type { Context } from '../../context.js'
import type { NostrEvent } from '../../nostr/event.js'
import type { Relay } from '../../relay-client/relay.js'
import type { Background } from '../../runtime/background.js'
import { DAY } from '../../runtime/clock.js'
import type { Loop } from '../../runtime/loop.js'
import { withSignal } from '../../runtime/signals.js'
import { eventsById } from '../../store/archive/events.js'
import { sendableIds } from '../../store/archive/visibility.js'
import { forgetReading } from '../../store/backup/backups.js'
import { dueHosts, nextTurn, restoreIds, saveTurn, type Turn } from '../../store/backup/restores.js'
import { CANCELLED_CHANNEL } from '../../store/jobs/jobs.js'
import { offerSome } from './offer.js'
import { isDone, stop, type Tally } from './tally.js'

const TEND_MS = 1000
/** An open job is forgotten after seven. */
export const MAX_RESTORE_DAYS = 6
/** Events a minute that one host is sent over all restores, for each job that may be aimed at it. */
const EVENTS_PER_DIAL = 50

interface HostWork {
  /** The job whose turn it is, and what ends that at once. */
  job?: string
  ended: AbortController
}

/**
 * Writes the stored restores to their relays. Waiting for a relay costs a timer and a socket, and no worker. One
 * process at a time writes to a host, and its restores take turns, so more customers do not mean more writes.
 */
export class Restorer {
  private loop?: Loop
  private readonly hosts = new Map<string, HostWork>()

  constructor(private readonly context: Context) {}

  /** Works until `background` stops. */
  async begin(background: Background): Promise<void> {
    const { db } = this.context
    background.signal.addEventListener('abort', await db.listen(CANCELLED_CHANNEL, (id) => this.cancel(id)))
    const step = async (): Promise<void> => {
      for (const host of await dueHosts(db.sql)) if (!this.hosts.has(host)) this.start(host, background)
    }
    this.loop = background.loop({ name: 'finding due restores', everyMs: TEND_MS, step })
  }

  wake(): void {
    this.loop?.wake()
  }

  private cancel(id: string): void {
    for (const { job, ended } of this.hosts.values()) if (job === id) ended.abort()
  }

  private start(host: string, background: Background): void {
    const { cluster } = this.context
    const ended = new AbortController()
    // Hashed, because the host of an encrypted job must not show in the database's log.
    const lease = `restore ${hash('sha256', host).slice(0, 32)}`
    const done = withSignal({ parents: [background.signal, ended.signal] }, (signal) =>
      cluster.withLease(lease, signal, (leased) => this.serve(host, leased)),
    )
      .catch((error) => ended.signal.aborted || Promise.reject(error))
      .finally(() => this.hosts.delete(host))
    this.hosts.set(host, { ended })
    background.spawn('a restore', done)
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
    const events = await eventsById(sql, await sendableIds(sql, ids, author))
    const byId = new Map(events.map((event) => [event.id, event]))
    return ids.map(
      (id) => byId.get(id) ?? 'it was deleted, replaced or dropped, or has expired, since the restore began',
    )
  }
}
