import type { Context } from '../../context.js'
import { isHex, type NostrEvent, tagValues } from '../../nostr/event.js'
import { MUTE_LIST, Mutes } from '../../nostr/mute-list.js'
import { FOLLOW_LIST, listedRelays, RELAY_LIST } from '../../nostr/relay-list.js'
import { validUrls } from '../../people/list-search.js'
import { newestOfKind, seekOwnLists } from '../../people/own-lists.js'
import type { Background } from '../../runtime/background.js'
import { MINUTE, now, within } from '../../runtime/clock.js'
import type { Person } from '../../shapes/person.js'
import { currentLists } from '../../store/people/lists.js'
import type { User } from './feed.js'

const LISTS = [FOLLOW_LIST, RELAY_LIST, MUTE_LIST]
/** For each of two steps. An app waits ten seconds for its feed. */
const SEARCH_MS = 3000
/** Most people have no mute list, so one that the archive lacks is hardly waited for. It serves the next page. */
const BRIEFLY_MS = 500
const REMEMBERED = { searches: 200, seconds: 2 * MINUTE }
const MOST = { follows: 5000, relays: 30, hints: 3 }

export interface Asking {
  person: Person
  /** Where the app listens for the answer. */
  appRelays: string[]
  /** The feed cannot be made without their follows. */
  isPersonal: boolean
  mayDial(url: string): boolean
}

/** Reads people's lists from the archive, and seeks those that it lacks. */
export class Users {
  /** Oldest first. */
  private readonly searches = new Map<string, { at: number; found: Promise<NostrEvent[]> }>()

  constructor(
    private readonly context: Context,
    private readonly background: Background,
  ) {}

  async read(asking: Asking): Promise<{ user: User; mutes: Mutes }> {
    const { pubkey } = asking.person
    const held = (await Promise.all(LISTS.map((kind) => currentLists(this.context.db.sql, kind, [pubkey])))).flat()
    const lists = [...held, ...(await this.lacking(held, asking))]
    const [follows, relayList] = [newestOfKind(lists, FOLLOW_LIST), newestOfKind(lists, RELAY_LIST)]
    const mutes = new Mutes(newestOfKind(lists, MUTE_LIST))
    const followed = new Set(follows ? tagValues(follows, 'p') : [])
    const named = [relayList, follows].map((list) => (list ? listedRelays(list) : []))
    const relays = [...named, asking.appRelays].find((urls) => urls.length > 0) ?? []
    const user = {
      pubkey,
      // Apps add new follows at the end.
      follows: [...followed]
        .filter((key) => isHex(key) && key !== pubkey && !mutes.people.has(key))
        .slice(-MOST.follows),
      relays: validUrls(relays.slice(0, MOST.relays), 'typed'),
    }
    return { user, mutes }
  }

  private async lacking(held: NostrEvent[], asking: Asking): Promise<NostrEvent[]> {
    const wanted = LISTS.filter((kind) => !newestOfKind(held, kind))
    if (wanted.length === 0) return []
    const { pubkey } = asking.person
    let search = this.searches.get(pubkey)
    if (!search || search.at < now() - REMEMBERED.seconds) {
      search = { at: now(), found: this.seek(wanted, asking) }
      this.searches.delete(pubkey)
      this.searches.set(pubkey, search)
      for (const oldest of [...this.searches.keys()].slice(0, -REMEMBERED.searches)) this.searches.delete(oldest)
    }
    const isNeeded = asking.isPersonal && wanted.some((kind) => kind !== MUTE_LIST)
    const found = await (isNeeded ? search.found : within(BRIEFLY_MS, search.found))
    // They may be about to publish one, or have named another relay.
    if (found && !newestOfKind([...held, ...found], FOLLOW_LIST)) this.searches.delete(pubkey)
    return found ?? []
  }

  /** It outlasts the request that began it, and so never rejects. */
  private seek(kinds: number[], { person, appRelays, mayDial }: Asking): Promise<NostrEvent[]> {
    const { context, background } = this
    const hints = [...person.hints, ...appRelays.slice(0, MOST.hints)]
    const search = { mayDial, signal: background.signal, stepMs: SEARCH_MS }
    return seekOwnLists(context, { ...person, hints }, kinds, search).catch((error) => {
      background.report("seeking a user's lists", error)
      return []
    })
  }
}
