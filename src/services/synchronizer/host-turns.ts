import { hash } from 'node:crypto'
import { hostKey } from '../../net/server-names.js'
import { Halt } from '../../relay-client/halt.js'
import { pause } from '../../runtime/clock.js'
import type { Context } from '../context.js'

const CHANNEL = 'sync_wanted'
const POLL_MS = 200
/** How long the loop keeps off a host after a job last asked for it. */
const COURTESY_MS = 2000
const MAX_WAIT_MS = 300_000

/** Hashed, because the host of an encrypted job must not show in the database's log. */
const nameOf = (url: string): string => `sync ${hash('sha256', hostKey(url)).slice(0, 32)}`

export const GAVE_WAY = 'the sync gave way to a job on the same host'

/** One sync at a time on a host, over all processes. Jobs come first: the loop steps aside for them. */
export class HostTurns {
  private readonly running = new Map<string, AbortController>()
  private readonly wanted = new Map<string, NodeJS.Timeout>()

  constructor(private readonly context: Context) {}

  /** Lets jobs in any process interrupt this one's loop. Resolves to the function that ends that. */
  listen(): Promise<() => void> {
    return this.context.db.listen(CHANNEL, (name) => {
      this.running.get(name)?.abort(new Halt(GAVE_WAY))
      clearTimeout(this.wanted.get(name))
      this.wanted.set(name, setTimeout(() => this.wanted.delete(name), COURTESY_MS).unref())
    })
  }

  /** Resolves to undefined at once if the host is busy. `giveWay` aborts with a Halt when a job wants the host. */
  async forLoop<T>(
    url: string,
    signal: AbortSignal,
    work: (signal: AbortSignal, giveWay: AbortSignal) => Promise<T>,
  ): Promise<T | undefined> {
    const name = nameOf(url)
    if (this.wanted.has(name)) return undefined
    return this.context.cluster.withLease(name, signal, async (leased) => {
      const controller = new AbortController()
      this.running.set(name, controller)
      try {
        return await work(leased, controller.signal)
      } finally {
        this.running.delete(name)
      }
    })
  }

  /** Waits for the host. Resolves to undefined if other jobs keep it for too long. */
  async forJob<T>(url: string, signal: AbortSignal, work: (signal: AbortSignal) => Promise<T>): Promise<T | undefined> {
    const name = nameOf(url)
    for (const deadline = performance.now() + MAX_WAIT_MS; performance.now() < deadline; await pause(POLL_MS, signal)) {
      signal.throwIfAborted()
      const result = await this.context.cluster.withLease(name, signal, work)
      if (result !== undefined) return result
      await this.context.db.sql.notify(CHANNEL, name)
    }
    return undefined
  }
}
