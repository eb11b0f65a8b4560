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

/** One sync at a time on a host, over all processes. Jobs come first, then recent turns: the rest steps aside. */
export class HostTurns {
  /** Both by the host's name and the kind of turn. */
  private readonly running = new Map<string, AbortController>()
  private readonly wanted = new Map<string, NodeJS.Timeout>()

  constructor(private readonly context: Context) {}

  /** Lets any process interrupt this one's loop. Resolves to the function that ends that. */
  listen(): Promise<() => void> {
    return this.context.db.listen(CHANNEL, (wanted) => {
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

  /** Waits for the host. Resolves to undefined if other jobs keep it for too long. */
  forJob<T>(url: string, signal: AbortSignal, work: (signal: AbortSignal) => Promise<T>): Promise<T | undefined> {
    return this.waitFor(hostName(url), hostName(url), MAX_WAIT_MS, signal, work)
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
