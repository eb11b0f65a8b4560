import { selectionOf } from '../../nostr/selection.js'
import { HOUR, now, pause } from '../../runtime/clock.js'
import { withSignal } from '../../runtime/signals.js'
import { largestRelays } from '../../store/archive/turns.js'
import { isHeldForPeople, readByAuthor } from './by-author.js'
import { GAVE_WAY, type HostTurns } from './host-turns.js'
import { configuredRelays, reachOf } from './sources.js'
import type { SyncResources } from './sync-run.js'

/** Of the operator's relays, and of those that the loop archives. */
const SOURCES = { named: 8, largest: 2 }
/** A relay is left after so many versions of each list, or after this time, which includes the wait for its host. */
const ENOUGH = { versions: 10, ms: 90_000 }
const BUSY_MS = 500

/** Archives people's replaceable events, whatever their age. */
export class ListFetcher {
  constructor(
    private readonly resources: SyncResources,
    private readonly turns: HostTurns,
    private readonly stopping: AbortSignal,
  ) {}

  isHeld(): Promise<boolean> {
    return isHeldForPeople(this.resources)
  }

  async sources(): Promise<{ named: string[]; largest: string[]; allows(url: string): boolean }> {
    const { context } = this.resources
    const { archived, allows } = await reachOf(context)
    const named = configuredRelays(context.config).filter((url) => !context.dialer.screen(url, true))
    const largest = await largestRelays(context.db.sql, [...archived], SOURCES.largest)
    return { named: named.slice(0, SOURCES.named), largest, allows }
  }

  fetch(url: string, kinds: number[], authors: string[], parent: AbortSignal): Promise<number | 'failed'> {
    const { retention } = this.resources.context.config.storage
    const spans = [{ since: retention === null ? 0 : Math.max(0, now() - retention), until: now() + HOUR }]
    const until = performance.now() + ENOUGH.ms
    const isEnough = (taken: number): boolean =>
      taken > ENOUGH.versions * kinds.length * authors.length || performance.now() > until
    const order = { url, selection: selectionOf({ kinds, authors }), spans, isEnough, turn: 'lists' as const }
    return withSignal({ parents: [parent, this.stopping] }, async (signal) => {
      let stored = 0
      for (; performance.now() < until; await pause(BUSY_MS, signal)) {
        signal.throwIfAborted()
        const result = await readByAuthor(this.resources, this.turns, order, signal)
        stored += result?.stored ?? 0
        if (!result || result.halt?.message === GAVE_WAY) continue
        if (result.halt?.restSeconds === undefined) return stored
        break
      }
      return stored > 0 ? stored : 'failed'
    })
  }
}
