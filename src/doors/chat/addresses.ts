import type { Filter } from 'nostr-tools/filter'
import type { Context } from '../../context.js'
import type { NostrEvent } from '../../nostr/event.js'
import { listedRelays, MESSAGE_RELAY_LIST, RELAY_LIST } from '../../nostr/relay-list.js'
import { isSameServer } from '../../nostr/relay-url.js'
import type { Cipher } from '../../nostr/signer.js'
import { validUrls } from '../../people/list-search.js'
import { newestOfKind, seekOwnLists } from '../../people/own-lists.js'
import { now, within } from '../../runtime/clock.js'
import { withSignal } from '../../runtime/signals.js'
import { type InboxList, inboxOf, saveInbox } from '../../store/jobs/messages.js'
import type { Destination } from '../../store/publishing/outbox.js'
import type { ReplyRelays } from '../reply-relays.js'

const SEARCH_MS = 3000
/** The messages of one exchange share a search. */
const FRESH_SECONDS = 10
const MAX_KEPT = 10

/** Reads the home relays, over the connections on which the bot is logged in. */
export type ReadHome = (filter: Filter) => Promise<NostrEvent[]>

export interface Addressee {
  pubkey: string
  cipher: Cipher
  /** Where their message came from. Empty for the bot's own relay, which serves every reply. */
  cameBy: string[]
  /** When they wrote, or something happened that they asked to hear of. */
  asOf: number
}

export interface Route {
  ways: Destination[]
  /** Other relays that they use, in case none of the ways takes the message. */
  spare: string[]
}

/** Finds the relays by which a direct message reaches a person. */
export class Addresses {
  constructor(
    private readonly context: Context,
    private readonly relays: ReplyRelays,
    private readonly readHome: ReadHome,
  ) {}

  /**
   * Their kind 10050, or else their read relays and where they wrote. A client that has only NIP-04 knows nothing of the
   * first list. If the only way is the relay at `despite`, which may be down, every other that is known is added.
   */
  async of({ pubkey, cipher, cameBy, asOf }: Addressee, despite?: string): Promise<Route> {
    const { urls, reads } = await this.inbox(pubkey, asOf)
    const ways = this.reachable(urls, pubkey)
    const isListed = ways.length > 0
    if (!isListed) ways.push(...this.reachable(reads, pubkey))
    if (!isListed || cipher === 'nip04') ways.push(...this.reachable(cameBy, pubkey))
    if (despite && ways.every(({ url }) => isSameServer(url, despite))) {
      ways.push(...this.reachable(reads, pubkey), ...this.relays.home)
    }
    const tried = validUrls(
      ways.map(({ url }) => url),
      'typed',
    )
    return {
      ways: distinct(ways),
      spare: validUrls([...cameBy, ...reads], 'typed').filter((url) => !tried.includes(url)),
    }
  }

  /** Those that may be written to now. Letters with one `subject` count once against a host's limit. */
  reachable(urls: string[], subject: string): Destination[] {
    return [...this.relays.homeAmong(urls), ...this.relays.othersAmong(urls, subject)]
  }

  private async inbox(pubkey: string, asOf: number): Promise<InboxList> {
    const { sql } = this.context.db
    const held = (await inboxOf(sql, pubkey)) ?? { urls: [], dated: 0, reads: [], soughtAt: 0 }
    if (held.soughtAt > asOf - FRESH_SECONDS) return held
    const lists = await this.seek(pubkey)
    const [list, relayList] = [newestOfKind(lists, MESSAGE_RELAY_LIST), newestOfKind(lists, RELAY_LIST)]
    const { urls, dated } =
      list && list.created_at >= held.dated ? { urls: urlsIn(list), dated: list.created_at } : held
    const inbox = { urls, dated, reads: relayList ? urlsIn(relayList) : held.reads, soughtAt: now() }
    await saveInbox(sql, pubkey, inbox)
    return inbox
  }

  private seek(pubkey: string): Promise<NostrEvent[]> {
    const mayDial = (url: string): boolean => this.relays.homeAmong([url]).length === 0 && this.relays.mayDial(url)
    const besides = within(SEARCH_MS, this.readHome({ kinds: [MESSAGE_RELAY_LIST, RELAY_LIST], authors: [pubkey] }))
    return withSignal({}, (signal) =>
      seekOwnLists(this.context, { pubkey, hints: [] }, [MESSAGE_RELAY_LIST], {
        mayDial,
        signal,
        stepMs: SEARCH_MS,
        besides,
      }),
    )
  }
}

/** The relays of a list on which its author reads. */
function urlsIn(list: NostrEvent): string[] {
  const tags = list.tags.filter((tag) => tag[2] !== 'write')
  return validUrls(listedRelays({ ...list, tags }), 'typed').slice(0, MAX_KEPT)
}

function distinct(ways: Destination[]): Destination[] {
  return [...new Map(ways.map((way) => [way.url, way])).values()]
}
