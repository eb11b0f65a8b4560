import { isDeepStrictEqual } from 'node:util'
import pLimit from 'p-limit'
import type { Context } from '../../context.js'
import type { Letters } from '../../doors/chat/letters.js'
import type { Answers } from '../../jobs/answers.js'
import { withoutInput } from '../../jobs/discretion.js'
import type { Background } from '../../runtime/background.js'
import { MINUTE, now, pause } from '../../runtime/clock.js'
import { Problem } from '../../runtime/problem.js'
import type { Check } from '../../shapes/check.js'
import { loadJob, markDated } from '../../store/jobs/jobs.js'
import {
  changeWatch,
  dueWatchedRelays,
  markWatchesChecked,
  pruneWatches,
  type Watch,
  watchesOf,
} from '../../store/jobs/watches.js'
import { publish } from '../../store/publishing/outbox.js'
import { nextAlerts } from './alerts.js'

const PERIOD_SECONDS = 5 * MINUTE
const CONFIRM_AFTER_MS = 3000
const MAX_AT_ONCE = 200
/** Each may need a search for its watcher's relays. */
const ALERTS_AT_ONCE = 16

export interface Checker {
  check(url: string, options: { maxAge: number; signal: AbortSignal; private?: boolean }): Promise<Check>
}

/** Looks at watched relays, and tells each one's customers when it goes down or comes back. */
export class Watcher {
  private readonly looking = new Set<string>()
  private readonly telling = pLimit(ALERTS_AT_ONCE)

  constructor(
    private readonly context: Context,
    private readonly checker: Checker,
    private readonly answers: Answers,
    private readonly letters: Pick<Letters, 'write'>,
  ) {}

  /** Starts on the relays that are due. A slow one delays no other. */
  async tend(background: Background): Promise<void> {
    const { cluster, config, db } = this.context
    const period = Math.min(PERIOD_SECONDS, config.monitor.interval)
    await pruneWatches(db.sql)
    for (const { url, isPrivate } of await dueWatchedRelays(db.sql, now() - period, MAX_AT_ONCE)) {
      if (this.looking.has(url) || this.looking.size >= MAX_AT_ONCE) continue
      const look = cluster
        .withLease(`watch ${url}`, background.signal, (leased) =>
          this.look(url, period, { private: isPrivate, signal: leased }),
        )
        .catch((error) => Promise.reject(isPrivate ? withoutInput(error) : error))
        .finally(() => this.looking.delete(url))
      this.looking.add(url)
      void background.spawn('a watch', look)
    }
  }

  private async look(url: string, period: number, options: { private: boolean; signal: AbortSignal }): Promise<void> {
    const { sql } = this.context.db
    const watches = await watchesOf(sql, url)
    // A stored check will do only if it is newer than what the customers know, which may come from a private one.
    const known = Math.max(now() - period, ...watches.map(({ checkedAt }) => checkedAt))
    let check = await this.check(url, { ...options, maxAge: Math.max(0, now() - known - 1) })
    if (check?.online === false && watches.some(({ online }) => online !== false)) {
      await pause(CONFIRM_AFTER_MS, options.signal)
      check = await this.check(url, { ...options, maxAge: 0 })
    }
    options.signal.throwIfAborted()
    await Promise.all(
      watches.map((watch) => this.telling(() => (options.signal.aborted ? undefined : this.tell(watch, check)))),
    )
    options.signal.throwIfAborted()
    await markWatchesChecked(sql, url, check?.checkedAt ?? now())
  }

  /** Undefined if the operator has blocked the relay since the watch began. */
  private check(url: string, options: Parameters<Checker['check']>[1]): Promise<Check | undefined> {
    return this.checker.check(url, options).catch((error) => {
      if (error instanceof Problem && error.code === 'blocked') return undefined
      throw error
    })
  }

  private async tell(watch: Watch, check: Check | undefined): Promise<void> {
    const { sql } = this.context.db
    const online = check?.online ?? watch.online
    const { alerts = null, lines = [] } = watch.alerts ? nextAlerts(watch.alerts, watch, check, now()) : {}
    if (online === watch.online && isDeepStrictEqual(alerts, watch.alerts)) return
    const job = await loadJob(sql, watch.job)
    if (job?.state !== 'done') return
    const { channel } = await this.answers.open(job)
    // The key has changed, or a remote signer refuses: the alert could only go in clear.
    if (!channel.contact) return

    const summary = `${watch.url} is ${online ? 'online' : 'offline'}`
    const news = online === watch.online ? [] : await channel.news(summary, JSON.stringify({ ...check, nip11: null }))
    const writtenAt = Math.max(now(), channel.dated + 1)
    const recipient = { ...channel.contact, pubkey: job.customer, writtenAt, despite: watch.url }
    if (lines.length > 0) news.push(await this.letters.write(recipient, lines))
    await sql.begin(async (transaction) => {
      if (!(await changeWatch(transaction, watch, { online, alerts }))) return
      await markDated(transaction, watch.job, lines.length > 0 ? writtenAt : channel.dated)
      await publish(transaction, news)
    })
  }
}
