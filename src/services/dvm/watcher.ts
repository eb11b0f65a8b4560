import { MINUTE, now, pause } from '../../runtime/clock.js'
import { Problem } from '../../runtime/problem.js'
import type { Check } from '../../shapes/check.js'
import { loadJob, markDated } from '../../store/jobs/jobs.js'
import { changeWatch, dueWatchedRelays, markWatchesChecked, pruneWatches, watchesOf } from '../../store/jobs/watches.js'
import type { Context } from '../context.js'
import type { Replies } from './replies.js'

const PERIOD_SECONDS = 5 * MINUTE
const CONFIRM_AFTER_MS = 3000
const MAX_AT_ONCE = 200

export interface Checker {
  check(url: string, options: { maxAge: number; signal: AbortSignal; private?: boolean }): Promise<Check>
}

/** Looks at watched relays, and tells each one's customers when it goes down or comes back. */
export class Watcher {
  private readonly looking = new Map<string, Promise<void>>()

  constructor(
    private readonly context: Context,
    private readonly checker: Checker,
    private readonly replies: Replies,
  ) {}

  /** Starts on the relays that are due. A slow one delays no other. */
  async tend(signal: AbortSignal): Promise<void> {
    const { cluster, config, db, log } = this.context
    const period = Math.min(PERIOD_SECONDS, config.monitor.interval)
    await pruneWatches(db.sql)
    for (const { url, isPrivate } of await dueWatchedRelays(db.sql, now() - period, MAX_AT_ONCE)) {
      if (this.looking.has(url) || this.looking.size >= MAX_AT_ONCE) continue
      const look = cluster
        .withLease(`watch ${url}`, signal, (leased) => this.look(url, period, { private: isPrivate, signal: leased }))
        .catch((err) =>
          log.debug({ component: 'dvm', err: isPrivate ? undefined : err }, 'a watch will be tried again'),
        )
        .finally(() => this.looking.delete(url))
      this.looking.set(url, look)
    }
  }

  async settled(): Promise<void> {
    await Promise.all(this.looking.values())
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
    for (const { job, online } of watches) {
      if (check && check.online !== null && check.online !== online) await this.tell(job, check, check.online)
    }
    await markWatchesChecked(sql, url, check?.checkedAt ?? now())
  }

  /** Undefined if the operator has blocked the relay since the watch began. */
  private check(url: string, options: Parameters<Checker['check']>[1]): Promise<Check | undefined> {
    return this.checker.check(url, options).catch((error) => {
      if (error instanceof Problem && error.code === 'blocked') return undefined
      throw error
    })
  }

  private async tell(id: string, check: Check, online: boolean): Promise<void> {
    const { sql } = this.context.db
    const job = await loadJob(sql, id)
    if (job?.state !== 'done') return
    const thread = await this.replies.open(job)
    // The key has changed, or a remote signer refuses: the alert could only go in clear.
    if (!thread.order) return
    const info = `${check.url} is ${online ? 'online' : 'offline'}`
    const content = JSON.stringify({ ...check, nip11: null })
    const event = await this.replies.feedback(thread, { status: 'partial', info, content })
    await sql.begin(async (transaction) => {
      if (!(await changeWatch(transaction, id, check.url, online))) return
      await markDated(transaction, id, thread.dated)
      await this.replies.store(transaction, thread, [event])
    })
  }
}
