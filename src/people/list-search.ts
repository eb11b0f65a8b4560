import type { Context } from '../context.js'
import { isUnlisted } from '../net/unlisted.js'
import type { NostrEvent } from '../nostr/event.js'
import { FOLLOW_LIST, listedRelays, listOfRelays, newestFirst, RELAY_LIST } from '../nostr/relay-list.js'
import { normalizeRelayUrl } from '../nostr/relay-url.js'
import { Problem } from '../runtime/problem.js'
import { withSignal } from '../runtime/signals.js'
import { plainText } from '../runtime/text.js'
import { listed } from '../runtime/wording.js'
import type { LeftOut, Person } from '../shapes/person.js'
import { currentLists, listCollectors } from '../store/people/lists.js'

const COLLECTORS = 5
/** Once some version is in hand, slower relays get this long to show a newer one. */
const GRACE_MS = 2000
const BY_NPROFILE = 'give an nprofile that names a relay with it'

export interface Search {
  /** Whether a relay may be dialled once more. */
  mayDial(url: string): boolean
  signal: AbortSignal
  /** Ends the search with what has been found so far. */
  patience?: AbortSignal
}

export interface FoundLists {
  /** Newest first. */
  versions: NostrEvent[]
  /** The relays that had one, and may be named. */
  holders: string[]
  /** Those that were not heard to the end, and may be named. */
  unanswered: string[]
  /** The limit on dials kept some relay from being asked. */
  isCutShort: boolean
}

/** The normal forms of those of a stranger's `texts` that are relay URLs. */
export function validUrls(texts: string[], origin: 'typed' | 'harvested' = 'harvested'): string[] {
  const parsed = texts.map((text) => normalizeRelayUrl(text, origin))
  return [...new Set(parsed.flatMap((relay) => ('url' in relay ? [relay.url] : [])))]
}

/** Relays that were left out are named in results, which must have room for more than that. */
export const MAX_LEFT_OUT = 50

export const leftOutAs = (url: string, reason: string): LeftOut => ({ url: plainText(url, 200), reason })

/** Those of a stranger's `texts` that `validUrls` passes over. */
export function invalidUrls(texts: string[]): LeftOut[] {
  return [...new Set(texts)].flatMap((text) => {
    const parsed = normalizeRelayUrl(text, 'harvested')
    return 'reason' in parsed ? leftOutAs(text, `not the URL of a public relay: ${parsed.reason}`) : []
  })
}

/** Seeks a person's list, or their lists of several kinds, in the archive, on the home and hinted relays, and on relays that collect lists. */
export async function searchLists(
  { config, db, dialer, relays }: Context,
  { pubkey, hints }: Person,
  kind: number | number[],
  { mayDial, signal: parent, patience }: Search,
): Promise<FoundLists> {
  const kinds = [kind].flat()
  const [versions, collectors] = await Promise.all([
    Promise.all(kinds.map((each) => currentLists(db.sql, each, [pubkey]))).then((lists) => lists.flat()),
    listCollectors(db.sql, COLLECTORS),
  ])
  const home = validUrls(config.nostr.relays, 'typed')
  const others = validUrls([...hints, ...collectors]).filter((url) => !home.includes(url) && !dialer.screen(url))
  const sources = [
    ...config.nostr.relays.map((url) => ({ url, trusted: true })),
    ...others.map((url) => ({ url, trusted: false })),
  ]
  const allowed = sources.filter(({ url }) => mayDial(url))

  const holders: string[] = []
  const answered = new Set<string>()
  const enough = new AbortController()
  let grace: NodeJS.Timeout | undefined
  const startGrace = (): void => {
    if (versions.length > 0) grace ??= setTimeout(() => enough.abort(), GRACE_MS)
  }
  startGrace()
  await withSignal({ parents: [parent, patience, enough.signal] }, (signal) =>
    Promise.all(
      allowed.map(async (source) => {
        const found = await relays.query(source, { kinds, authors: [pubkey] }, signal)
        if (!found) return
        answered.add(source.url)
        if (found.length > 0 && !isUnlisted(config, source.url)) holders.push(source.url)
        versions.push(...found)
        startGrace()
      }),
    ),
  ).finally(() => clearTimeout(grace))
  parent.throwIfAborted()
  return {
    versions: versions.sort(newestFirst),
    holders: validUrls(holders, 'typed'),
    unanswered: validUrls(
      sources.flatMap(({ url }) => (answered.has(url) || isUnlisted(config, url) ? [] : url)),
      'typed',
    ),
    isCutShort: allowed.length < sources.length,
  }
}

/** A person's relay lists; and where the newest names no relay, their follow lists too, which older clients used for that. */
export async function searchRelayLists(context: Context, person: Person, search: Search): Promise<FoundLists> {
  const lists = await searchLists(context, person, RELAY_LIST, search)
  if (lists.versions[0] && listedRelays(lists.versions[0]).length > 0) return lists
  const mayDial = (url: string): boolean =>
    !lists.unanswered.includes(validUrls([url], 'typed')[0] ?? '') && search.mayDial(url)
  const follows = await searchLists(context, person, FOLLOW_LIST, { ...search, mayDial })
  return {
    versions: [...lists.versions, ...follows.versions],
    holders: [...new Set([...lists.holders, ...follows.holders])],
    unanswered: follows.unanswered,
    isCutShort: lists.isCutShort,
  }
}

function noList({ isCutShort, unanswered }: FoundLists, what: string, otherwise: string): Problem {
  if (isCutShort) {
    return new Problem('rate-limited', 'too many jobs are looking for lists on those relays; try again in a minute')
  }
  const doubt = unanswered.length > 0 ? `, but ${listed(unanswered.slice(0, 3))} did not answer` : ''
  return new Problem('not-found', `no ${what} was found for that key${doubt}; ${otherwise}`)
}

/** The newest version that `searchLists` finds. `what` and `otherwise` go into the Problem if there is none. */
export async function findList(
  context: Context,
  person: Person,
  { kind, what, otherwise = BY_NPROFILE }: { kind: number; what: string; otherwise?: string },
  search: Search,
): Promise<NostrEvent> {
  const found = await searchLists(context, person, kind, search)
  if (found.versions[0]) return found.versions[0]
  throw noList(found, `${what} (kind ${kind})`, otherwise)
}

/** As `findList`, for the list that says where a person is, which may be their follow list. */
export async function findRelayList(
  context: Context,
  person: Person,
  search: Search,
  otherwise = BY_NPROFILE,
): Promise<NostrEvent> {
  const found = await searchRelayLists(context, person, search)
  const list = listOfRelays(found.versions)
  if (list) return list
  const isEmpty = found.versions.some(({ kind }) => kind === RELAY_LIST)
  throw isEmpty
    ? new Problem('not-found', `that key's relay list (kind ${RELAY_LIST}) is empty; ${otherwise}`)
    : noList(found, `relay list (kind ${RELAY_LIST})`, otherwise)
}
