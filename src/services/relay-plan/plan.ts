import type { Context } from '../../context.js'
import { isHex, type NostrEvent, tagValues } from '../../nostr/event.js'
import { FOLLOW_LIST, listedRelays, RELAY_LIST } from '../../nostr/relay-list.js'
import { networkOf } from '../../nostr/relay-url.js'
import { findList, type Search, validUrls } from '../../people/list-search.js'
import { Problem } from '../../runtime/problem.js'
import type { Person } from '../../shapes/person.js'
import { MAX_PLANNED, type Plan, type PlanQuery } from '../../shapes/relay-plan.js'
import { currentLists } from '../../store/people/lists.js'
import { archivedRelayUrls, liveness, recentSightings } from '../../store/people/whereabouts.js'
import { chancesOf, cover, type Whereabouts } from './cover.js'

/** Nobody writes to more, whatever their list says. */
const MAX_LISTED = 20

async function followList(context: Context, person: Person, search?: Search): Promise<NostrEvent> {
  const [archived] = await currentLists(context.db.sql, FOLLOW_LIST, [person.pubkey])
  if (archived) return archived
  if (search) return findList(context, person, { kind: FOLLOW_LIST, what: 'follow list' }, search)
  throw new Problem(
    'not-found',
    'follows_of: the archive has no follow list of that key; the plan-relays job seeks it on relays',
  )
}

async function whereaboutsOf({ db, dialer }: Context, people: string[]): Promise<Map<string, Whereabouts>> {
  const [samples, lists] = await Promise.all([
    recentSightings(db.sql, people),
    currentLists(db.sql, RELAY_LIST, people),
  ])
  const urls = await archivedRelayUrls(db.sql, [...new Set(samples.flatMap(({ relays }) => relays))])
  // Most people name the same few relays, and parsing a URL is the dearest step here.
  const parsed = new Map<string, string[]>()
  const usable = (text: string): string[] => {
    const known = parsed.get(text) ?? validUrls([text]).filter((url) => !dialer.screen(url))
    parsed.set(text, known)
    return known
  }

  const sampleOf = new Map(samples.map((sample) => [sample.author, sample]))
  const listOf = new Map(lists.map((list) => [list.pubkey, listedRelays(list, 'write').slice(0, MAX_LISTED)]))
  const whereabouts = (author: string): Whereabouts => {
    const { events = 0, relays = [] } = sampleOf.get(author) ?? {}
    const seen = new Map<string, number>()
    for (const url of relays.flatMap((id) => usable(urls.get(id) ?? ''))) seen.set(url, (seen.get(url) ?? 0) + 1)
    return { sampled: events, seen, listed: (listOf.get(author) ?? []).flatMap(usable) }
  }
  return new Map(people.map((author) => [author, whereabouts(author)]))
}

/** People are in the order of their keys. Without `search` nothing is dialled. */
export async function planRelays(
  context: Context,
  authors: string[],
  query: PlanQuery,
  search?: Search,
): Promise<Plan> {
  const follows = query.follows_of ? tagValues(await followList(context, query.follows_of, search), 'p') : []
  const people = [...new Set([...authors, ...follows.filter((key) => isHex(key))])].sort()
  if (people.length > MAX_PLANNED) {
    throw new Problem('invalid', `that is ${people.length} people, and a plan takes ${MAX_PLANNED} at most`)
  }
  const whereabouts = [...(await whereaboutsOf(context, people))]
  const urls = [...new Set(whereabouts.flatMap(([, { seen, listed }]) => [...seen.keys(), ...listed]))]
  const alive = await liveness(context.db.sql, urls)
  // Few clients can reach an overlay network.
  for (const url of urls) if (networkOf(url) !== 'clearnet') alive.set(url, false)
  const chances = new Map(whereabouts.map(([author, known]) => [author, chancesOf(known, alive)]))
  return cover(chances, query.max_relays, query.per_author)
}
