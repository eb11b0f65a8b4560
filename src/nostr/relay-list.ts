// NIP-65, and the older and narrower lists in which people name their relays.
import type { NostrEvent } from './event.js'

export const [PROFILE, FOLLOW_LIST, RELAY_LIST, MESSAGE_RELAY_LIST] = [0, 3, 10_002, 10_050]

type List = Pick<NostrEvent, 'kind' | 'tags' | 'content'>

/** Before NIP-65, clients kept `{url: {read, write}}` in the content of the follow list. */
function relaysInContent(content: string, use: 'any' | 'write'): string[] {
  try {
    const relays: unknown = JSON.parse(content)
    if (typeof relays !== 'object' || relays === null || Array.isArray(relays)) return []
    return Object.entries(relays).flatMap(([url, uses]) => (use === 'write' && uses?.write === false ? [] : url))
  } catch {
    return []
  }
}

/** The relays that an event lists, as they are written there. `write` leaves out those marked as only for reading. */
export function listedRelays({ kind, tags, content }: List, use: 'any' | 'write' = 'any'): string[] {
  const tagged = tags.flatMap(([name, url, marker]) =>
    (name === 'r' || name === 'relay') && url && (use === 'any' || marker !== 'read') ? [url] : [],
  )
  return kind === FOLLOW_LIST ? [...tagged, ...relaysInContent(content, use)] : tagged
}

/**
 * The list that says where a person is, among their lists of any kinds, each kind newest first. Clients have emptied
 * relay lists by mistake, and some never wrote one, so the follow list stands in, and then an older relay list.
 */
export function listOfRelays<L extends List>(lists: L[]): L | undefined {
  const [current, ...older] = lists.filter(({ kind }) => kind === RELAY_LIST)
  const follows = lists.find(({ kind }) => kind === FOLLOW_LIST)
  return [current, follows, ...older].find((list) => list && listedRelays(list).length > 0)
}

/** Sorts the versions of a replaceable event as NIP-01 ranks them: the one in force comes first. */
export function newestFirst(a: Pick<NostrEvent, 'id' | 'created_at'>, b: typeof a): number {
  return b.created_at - a.created_at || Number(a.id > b.id) - Number(a.id < b.id)
}
