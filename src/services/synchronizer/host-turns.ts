import { hash } from 'node:crypto'
import type { Context } from '../../context.js'
import { hostKey } from '../../net/server-names.js'
import { Halt } from '../../relay-client/halt.js'
import { pause } from '../../runtime/clock.js'

const CHANNEL = 'sync_wanted'
/** Notified with the name of a host that has refused a connection as one too many. */
export const CROWDED_CHANNEL = 'sync_crowded'
const POLL_MS = 200
/** How long the loop keeps off a host after a job, or more urgent work of its own, last asked for it. */
const COURTESY_MS = 2000
/** How long the loop waits for less urgent work to leave a host. */
const PATIENCE_MS = 2000
const MAX_WAIT_MS = 300_000

/** Hashed, because the host of an encrypted job must not show in the database's log. */
export const hostName = (url: string): string => `sync ${hash('sha256', hostKey(url)).slice(0, 32)}`

export const GAVE_WAY = 'the sync gave way to more urgent work'

/** The loop's work, the least urgent first: backfill, people's history, people's lists, and the recent turns. */
const URGENCY = ['old', 'history', 'lists', 'recent'] as const

/** One sync at a time on a host, over all processes. Jobs come first, and share the host. Less urgent work steps aside. */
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
      // A job names the host alone; the loop adds the most urgent work that is to step aside.
      const upTo = URGENCY.findIndex((turn) => wanted.endsWith(` ${turn}`))
      const name = upTo < 0 ? wanted : wanted.slice(0, wanted.lastIndexOf(' '))
      for (const key of (upTo < 0 ? URGENCY : URGENCY.slice(0, upTo + 1)).map((turn) => `${name} ${turn}`)) {
        this.running.get(key)?.abort(new Halt(GAVE_WAY))
        clearTimeout(this.wanted.get(key))
        this.wanted.set(key, setTimeout(() => this.wanted.delete(key), COURTESY_MS).unref())
      }
    })
  }

  /** Resolves to undefined if the host is busy. `giveWay` aborts with a Halt when more urgent work wants the host. */
  async forLoop<T>(
    url: string,
    turn: (typeof URGENCY)[number],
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
    const lessUrgent = URGENCY[URGENCY.indexOf(turn) - 1]
    if (!lessUrgent) return this.context.cluster.withLease(name, signal, run)
    return this.waitFor(name, `${name} ${lessUrgent}`, PATIENCE_MS, signal, run)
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
