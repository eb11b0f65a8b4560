import { chunks } from '../runtime/chunks.js'
import type { Relay } from './relay.js'

/** Within nearly every relay's cap, and its limit on a list. */
const IDS_AT_ONCE = 100

/** Those of `ids` that a relay sends, or undefined if it refuses or does not answer. */
export async function offeredAmong(relay: Relay, ids: string[]): Promise<Set<string> | undefined> {
  const offered = new Set<string>()
  for (let left of chunks(ids, IDS_AT_ONCE)) {
    // A short page may have been cut by the cap: only an empty one says that the rest are withheld.
    while (left.length > 0) {
      const events = await relay.query({ ids: left, limit: left.length })
      if (!events) return undefined
      if (events.length === 0) break
      for (const { id } of events) offered.add(id)
      left = left.filter((id) => !offered.has(id))
    }
  }
  return offered
}
