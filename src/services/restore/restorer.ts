import { hash } from 'node:crypto'
import type { Context } from '../../context.js'
import type { NostrEvent } from '../../nostr/event.js'
import { validUrls } from '../../people/list-search.js'
import type { Relay } from '../../relay-client/relay.js'
import type { Background } from '../../runtime/background.js'
import { batched } from '../../runtime/batcher.js'
import { DAY, HOUR, now } from '../../runtime/clock.js'
import type { Loop } from '../../runtime/loop.js'
import { withSignal } from '../../runtime/signals.js'
import { eventsById } from '../../store/archive/events.js'
import { sendableIds, visibleIds } from '../../store/archive/visibility.js'
import { outdateReading } from '../../store/backup/readings.js'
import {
  type DueRestore,
  dueHosts,
  nextDue,
  restoreIds,
  saveTally,
  vanishRequests,
} from '../../store/backup/restores.js'
import { CANCELLED_CHANNEL } from '../../store/jobs/jobs.js'
import { headOf } from './heads.js'
import { Lookout } from './lookout.js'
import { offerSome, PAGE } from './offer.js'
import { rulesFor } from './plan.js'
import { Retractions } from './retractions.js'
import { isDone, stop, type Tally } from './tally.js'

const TEND_MS = 1000
/** An open job is forgotten after seven. */
export const MAX_RESTORE_DAYS = 6
/** Events a minute that one host is sent over all restores, for each job that may be aimed at it. */
const EVENTS_PER_DIAL = 50

interface HostWork {
  /** The job that is being written, and what ends that at once. */
  job?: string
  ended: AbortController
}

/**
 * Writes the stored restores to their relays. Waiting for a relay costs a timer and a socket, and no worker. One
 * process at a time writes to a host, and its restores alternate, so more customers do not mean more writes.
 */
export class Restorer {
  private loop?: Loop
  private readonly hosts = new Map<string, HostWork>()

  constructor(private readonly context: Context) {}

  /** Works until `background` stops. */
  async begin(background: Background): Promise<void> {
    const { db, relays } = this.context
    const lookout = new Lookout(relays, background)
    background.signal.addEventListener('abort', await db.listen(CANCELLED_CHANNEL, (id) => this.cancel(id)))
    const step = async (): Promise<void> => {
      for (const host of await dueHosts(db.sql)) if (!this.hosts.has(host)) this.start(host, background, lookout)
    }
    this.loop = background.loop({ name: 'finding due restores', everyMs: TEND_MS, step })
  }

  wake(): void {
    this.loop?.wake()
  }

  private cancel(id: string): void {
    for (const { job, ended } of this.hosts.values()) if (job === id) ended.abort()
  }

  private start(host: string, background: Background, lookout: Lookout): void {
    const { cluster } = this.context
    const work: HostWork = { ended: new AbortController() }
    const { ended } = work
    // Hashed, because the host of an encrypted job must not show in the database's log.
    const lease = `restore ${hash('sha256', host).slice(0, 32)}`
    const done = withSignal({ parents: [background.signal, ended.signal] }, (signal) =>
      cluster.withLease(lease, signal, (leased) => this.serve(host, work, lookout, leased)),
    )
      .catch((error) => ended.signal.aborted || Promise.reject(error))
      .finally(() => this.hosts.delete(host))
    this.hosts.set(host, work)
    background.spawn('a restore', done)
  }

  private async serve(host: string, work: HostWork, lookout: Lookout, signal: AbortSignal): Promise<void> {
    const { db, relays } = this.context
    const sessions = new Map<string, Relay>()
    const watches = new Map<string, { retractions: Retractions; ended: AbortController }>()
    try {
      for (let due = await nextDue<Tally>(db.sql, host); due; due = await nextDue(db.sql, host)) {
        signal.throwIfAborted()
        const { job, url, isPrivate } = due
        const relay = sessions.get(url) ?? relays.to({ url, trusted: false }, { signal, private: isPrivate })
        sessions.set(url, relay)
        work.job = job
        let watch = watches.get(job)
        if (!watch) {
          watch = { retractions: new Retractions(), ended: new AbortController() }
          watches.set(job, watch)
          await this.watch(due, watch.retractions, lookout, watch.ended.signal)
        }
        await this.goOn(due, relay, watch.retractions, work.ended, signal)
        if (!isDone(due.tally)) continue
        watch.ended.abort()
        watches.delete(job)
      }
    } finally {
      for (const relay of sessions.values()) relay.close()
      for (const { ended } of watches.values()) ended.abort()
    }
  }

  /** A restore may take days, and its author goes on deleting. */
  private async watch(
    { author, terms, receivedMs }: DueRestore<Tally>,
    retractions: Retractions,
    lookout: Lookout,
    signal: AbortSignal,
  ): Promise<void> {
    const { config, db, dialer } = this.context
    for (const request of await vanishRequests(db.sql, author)) retractions.add(request)
    const home = validUrls(config.nostr.relays, 'typed')
    const theirs = (terms.sources ?? []).filter((url) => !home.includes(url) && !dialer.screen(url))
    const sources = [
      ...config.nostr.relays.map((url) => ({ url, trusted: true })),
      ...theirs.map((url) => ({ url, trusted: false })),
    ]
    await lookout.watch({ author, sources, since: Math.floor(receivedMs / 1000) - HOUR, retractions }, signal)
  }

  private async goOn(
    due: DueRestore<Tally>,
    relay: Relay,
    retractions: Retractions,
    ended: AbortController,
    signal: AbortSignal,
  ): Promise<void> {
    const { config, db } = this.context
    const { job, url, author, terms, tally } = due
    if (Date.now() - due.receivedMs > MAX_RESTORE_DAYS * DAY * 1000) {
      stop(tally, `a restore lasts ${MAX_RESTORE_DAYS} days at most; ask again to go on`)
    }
    const dueAt = await offerSome(relay, {
      tally,
      rules: rulesFor(url, { expiringTo: [], ...terms }, retractions),
      load: (from, count) => this.load(job, from, count),
      causeNow: batched(PAGE, (events: NostrEvent[]) => this.causesAgainst(events, author)),
      save: async () => (await saveTally(db.sql, due, due.dueMs)) || ended.abort(),
      gapMs: 60_000 / (config.dvm.rate_limit.per_host_per_minute * EVENTS_PER_DIAL),
      signal,
    })
    // The relay now has old events that a backup's last reading of it did not see.
    if (tally.accepted > 0) await outdateReading(db.sql, due)
    await saveTally(db.sql, due, isDone(tally) ? null : Math.floor(dueAt * 1000))
  }

  private async load(job: string, from: number, count: number): Promise<(NostrEvent | undefined)[]> {
    const { sql } = this.context.db
    const ids = await restoreIds(sql, job, from, count)
    const byId = new Map((await eventsById(sql, ids)).map((event) => [event.id, event]))
    return ids.map((id) => byId.get(id))
  }

  /** What the archive has learnt since these were chosen. */
  private async causesAgainst(events: NostrEvent[], author: string): Promise<(string | undefined)[]> {
    const { sql } = this.context.db
    const ids = events.map(({ id }) => id)
    const sendable = await sendableIds(sql, ids, author)
    const others = ids.filter((id) => !sendable.includes(id))
    const replaced = others.length > 0 ? await visibleIds(sql, others, { pubkeys: [author], oldVersions: 'own' }) : []
    return events.map((event) => {
      if (sendable.includes(event.id)) return undefined
      return headOf(event, now()).unfit ?? (replaced.includes(event.id) ? 'replaced' : 'deleted')
    })
  }
}
