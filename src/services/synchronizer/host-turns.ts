import { hash } from 'node:crypto'
import type { Context } from '../../context.js'
import { hostKey } from '../../net/server-names.js'
import { Halt } from '../../relay-client/halt.js'
import { pause } from '../../runtime/clock.js'

const CHANNEL = 'sync_wanted'
/** Notified with the name of a host that has refused a connection as one too many. */
export const CROWDED_CHANNEL = 'sync_crowded'
const POLL_MS = 200
/** How long the loop keeps off a host after a job, or for backfill a recent turn, last asked for it. */
const COURTESY_MS = 2000
/** How long a recent turn waits for backfill to leave its host. */
const PATIENCE_MS = 2000
const MAX_WAIT_MS = 300_000

/** Hashed, because the host of an encrypted job must not show in the database's log. */
export const hostName = (url: string): string => `sync ${hash('sha256', hostKey(url)).slice(0, 32)}`

export const GAVE_WAY = 'the sync gave way to more urgent work'

/** One sync at a time on a host, over all processes. Jobs come first, and share the host. Recent turns come next: the rest steps aside. */
export class HostTurns {
  /** Both by the host's name and the kind of turn. */
  private readonly running = new Map<string, AbortController>()
  private readonly wanted = new Map<string, NodeJS.Timeout>()
  /** By the host's name. */
  private readonly jobs = new Map<string, { giveWay: AbortController; keepsUntil: number }>()

  constructor(private readonly context: Context) {}

  /** Lets any process interrupt this one's syncs. Resolves to the function that ends that. */
  listen(): Promise<() => void> {
    return this.context.db.listen(CHANNEL, (wanted) => {
      const job = this.jobs.get(wanted)
      if (job && performance.now() >= job.keepsUntil) job.giveWay.abort(new Halt(GAVE_WAY))
      for (const key of wanted.endsWith(' old') ? [wanted] : [`${wanted} old`, `${wanted} recent`]) {
        this.running.get(key)?.abort(new Halt(GAVE_WAY))
        clearTimeout(this.wanted.get(key))
        this.wanted.set(key, setTimeout(() => this.wanted.delete(key), COURTESY_MS).unref())
      }
    })
  }

  /** Resolves to undefined if the host is busy. `giveWay` aborts with a Halt when more urgent work wants the host. */
  async forLoop<T>(
    url: string,
    turn: 'recent' | 'old',
    signal: AbortSignal,
    work: (signal: AbortSignal, giveWay: AbortSignal) => Promise<T>,
  ): Promise<T | undefined> {
    const name = hostName(url)
    const key = `${name} ${turn}`
    const run = async (leased: AbortSignal): Promise<T> => {
      const controller = new AbortController()
      this.running.set(key, controller)
      try {
        return await work(leased, controller.signal)
      } finally {
        this.running.delete(key)
      }
    }
    if (this.wanted.has(key) || this.running.has(`${name} recent`)) return undefined
    if (turn === 'old') return this.context.cluster.withLease(name, signal, run)
    return this.waitFor(name, `${name} old`, PATIENCE_MS, signal, run)
  }

  /**
   * Waits for the host. Resolves to undefined if other jobs keep it for too long. Once `work` has had it for `keepMs`,
   * `giveWay` aborts with a Halt when another job wants it.
   */
  async forJob<T>(
    url: string,
    keepMs: number,
    signal: AbortSignal,
    work: (signal: AbortSignal, giveWay: AbortSignal) => Promise<T>,
  ): Promise<T | undefined> {
    const name = hostName(url)
    const giveWay = new AbortController()
    const result = await this.waitFor(name, name, MAX_WAIT_MS, signal, (leased) => {
      this.jobs.set(name, { giveWay, keepsUntil: performance.now() + keepMs })
      return work(leased, giveWay.signal).finally(() => this.jobs.delete(name))
    })
    // So that whoever asked gets there before this job asks again.
    if (giveWay.signal.aborted) await pause(3 * POLL_MS, signal)
    return result
  }

  private async waitFor<T>(
    name: string,
    displaced: string,
    patienceMs: number,
    signal: AbortSignal,
    work: (signal: AbortSignal) => Promise<T>,
  ): Promise<T | undefined> {
    for (const deadline = performance.now() + patienceMs; performance.now() < deadline; await pause(POLL_MS, signal)) {
      signal.throwIfAborted()
      const result = await this.context.cluster.withLease(name, signal, work)
      if (result !== undefined) return result
      await this.context.db.sql.notify(CHANNEL, displaced)
    }
    return undefined
  }
}
