import type { Context } from '../context.js'
import type { NostrEvent } from '../nostr/event.js'
import { listedRelays, newestFirst, RELAY_LIST } from '../nostr/relay-list.js'
import { withSignal } from '../runtime/signals.js'
import type { Person } from '../shapes/person.js'
import { type Search, searchLists, validUrls } from './list-search.js'

const MOST_WRITE_RELAYS = 4

export interface OwnListSearch extends Pick<Search, 'mayDial' | 'signal'> {
  /** For each of the two steps. A relay that is slow to show a list must not hold an answer up for long. */
  stepMs: number
  /** What another way of asking finds meanwhile. */
  besides?: Promise<NostrEvent[] | undefined>
}

export const newestOfKind = (lists: NostrEvent[], kind: number): NostrEvent | undefined =>
  lists.filter((list) => list.kind === kind).sort(newestFirst)[0]

/**
 * The newest of a person's lists of these kinds, and their relay list. Each is sought where `searchLists` looks, and
 * failing that on their write relays, since some apps publish a list nowhere else.
 */
export async function seekOwnLists(
  context: Context,
  person: Person,
  kinds: number[],
  { mayDial, signal, stepMs, besides }: OwnListSearch,
): Promise<NostrEvent[]> {
  const wanted = [...new Set([...kinds, RELAY_LIST])]
  const [usual, other = []] = await Promise.all([
    withSignal({ timeoutMs: stepMs }, (patience) =>
      searchLists(context, person, wanted, { mayDial, signal, patience }),
    ),
    besides,
  ])
  const found = [...usual.versions, ...other]
  const relayList = newestOfKind(found, RELAY_LIST)
  const lacking = kinds.filter((kind) => !newestOfKind(found, kind))
  if (relayList && lacking.length > 0) {
    const asked = [...validUrls(context.config.nostr.relays, 'typed'), ...usual.holders]
    const urls = validUrls(listedRelays(relayList, 'write').slice(0, 5 * MOST_WRITE_RELAYS))
      .filter((url) => !asked.includes(url) && !context.dialer.screen(url))
      .slice(0, MOST_WRITE_RELAYS)
      .filter((url) => mayDial(url))
    const filter = { kinds: lacking, authors: [person.pubkey] }
    const pages = await withSignal({ parents: [signal], timeoutMs: stepMs }, (limited) =>
      Promise.all(urls.map((url) => context.relays.query({ url, trusted: false }, filter, limited))),
    )
    found.push(...pages.flatMap((page) => page ?? []))
  }
  return wanted.flatMap((kind) => newestOfKind(found, kind) ?? [])
}
