import { FOLLOW_LIST, listedRelays, RELAY_LIST } from '../nostr/relay-list.js'
import type { Sql } from '../store/database.js'
import { currentLists } from '../store/people/lists.js'
import { archivedRelayUrls, liveness, recentSightings } from '../store/people/whereabouts.js'
import { validUrls } from './list-search.js'

/** Some lists name hundreds. */
const MOST_LISTED = 12

/**
 * Up to `most` relays on which each author writes, by what the archive has: their relay list, else the relays in their
 * follow list, and then those on which their notes were seen. Those known to be alive come first, and dead ones not at all.
 */
export async function writeRelaysOf(sql: Sql, authors: string[], most: number): Promise<Map<string, string[]>> {
  const named = new Map<string, string[]>()
  for (const kind of [RELAY_LIST, FOLLOW_LIST]) {
    const unknown = authors.filter((author) => !named.get(author)?.length)
    for (const list of await currentLists(sql, kind, unknown)) {
      named.set(list.pubkey, validUrls(listedRelays(list, 'write').slice(0, MOST_LISTED)))
    }
  }
  const samples = await recentSightings(sql, authors)
  const urls = await archivedRelayUrls(sql, [...new Set(samples.flatMap(({ relays }) => relays))])
  const seen = new Map(samples.map(({ author, relays }) => [author, relays.flatMap((id) => urls.get(id) ?? [])]))
  const isAlive = await liveness(sql, [...new Set([...[...named.values()].flat(), ...urls.values()])])

  const relaysOf = (author: string): string[] => {
    const listed = named.get(author) ?? []
    const alive = listed.filter((url) => isAlive.get(url))
    const all = new Set([...alive, ...listed, ...(seen.get(author) ?? [])])
    return [...all].filter((url) => isAlive.get(url) !== false).slice(0, most)
  }
  return new Map(authors.map((author) => [author, relaysOf(author)]))
}
