// NIP-65, and the older and narrower lists in which people name their relays.
import type { NostrEvent } from './event.js'

export const [PROFILE, FOLLOW_LIST, RELAY_LIST, MESSAGE_RELAY_LIST] = [0, 3, 10_002, 10_050]

type List = Pick<NostrEvent, 'kind' | 'tags' | 'content'>

/** Before NIP-65, clients kept `{url: {read, write}}` in the content of the follow list. */
function relaysInContent(content: string): string[] {
  try {
    const relays: unknown = JSON.parse(content)
    return typeof relays === 'object' && relays !== null && !Array.isArray(relays) ? Object.keys(relays) : []
  } catch {
    return []
  }
}

/** The relays that an event lists, as they are written there. `write` leaves out those marked as only for reading. */
export function listedRelays({ kind, tags, content }: List, use: 'any' | 'write' = 'any'): string[] {
  const tagged = tags.flatMap(([name, url, marker]) =>
    (name === 'r' || name === 'relay') && url && (use === 'any' || marker !== 'read') ? [url] : [],
  )
  return kind === FOLLOW_LIST ? [...tagged, ...relaysInContent(content)] : tagged
}

/** Sorts the versions of a replaceable event as NIP-01 ranks them: the one in force comes first. */
export function newestFirst(a: Pick<NostrEvent, 'id' | 'created_at'>, b: typeof a): number {
  return b.created_at - a.created_at || Number(a.id > b.id) - Number(a.id < b.id)
}
