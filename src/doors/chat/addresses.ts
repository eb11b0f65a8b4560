import type { Filter } from 'nostr-tools/filter'
import type { Context } from '../../context.js'
import type { NostrEvent } from '../../nostr/event.js'
import { listedRelays, MESSAGE_RELAY_LIST, newestFirst, RELAY_LIST } from '../../nostr/relay-list.js'
import { isSameServer } from '../../nostr/relay-url.js'
import type { Cipher } from '../../nostr/signer.js'
import { searchLists, validUrls } from '../../people/list-search.js'
import { now, within } from '../../runtime/clock.js'
import { withSignal } from '../../runtime/signals.js'
import { type InboxList, inboxOf, saveInbox } from '../../store/jobs/messages.js'
import type { Destination } from '../../store/publishing/outbox.js'
import type { ReplyRelays } from '../reply-relays.js'

const SEARCH_MS = 4000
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

/** Finds the relays by which a direct message reaches a person. */
export class Addresses {
  constructor(
    private readonly context: Context,
    private readonly relays: ReplyRelays,
    private readonly readHome: ReadHome,
  ) {}

  /** Their kind 10050, or else where they wrote. A client that has only NIP-04 knows nothing of that list. */
  async of({ pubkey, cipher, cameBy, asOf }: Addressee): Promise<Destination[]> {
    const inbox = this.reachable((await this.inbox(pubkey, asOf)).urls, pubkey)
    return inbox.length > 0 && cipher === 'nip44' ? inbox : distinct([...inbox, ...this.reachable(cameBy, pubkey)])
  }

  /** For news of the relay at `url`, which may be down. If that is their only way, every other that is known is added. */
  async besides(url: string, addressee: Addressee): Promise<Destination[]> {
    const usual = await this.of(addressee)
    if (usual.some((way) => !isSameServer(way.url, url))) return usual
    const list = await this.newest(addressee.pubkey, RELAY_LIST)
    const theirs = list ? listedRelays({ ...list, tags: list.tags.filter((tag) => tag[2] !== 'write') }) : []
    return distinct([...usual, ...this.reachable(theirs, addressee.pubkey), ...this.relays.home])
  }

  private reachable(urls: string[], pubkey: string): Destination[] {
    return [...this.relays.homeAmong(urls), ...this.relays.othersAmong(urls, pubkey)]
  }

  private async inbox(pubkey: string, asOf: number): Promise<InboxList> {
    const { sql } = this.context.db
    const held = (await inboxOf(sql, pubkey)) ?? { urls: [], dated: 0, soughtAt: 0 }
    if (held.soughtAt > asOf - FRESH_SECONDS) return held
    const list = await this.newest(pubkey, MESSAGE_RELAY_LIST)
    const found = list && { urls: validUrls(listedRelays(list), 'typed').slice(0, MAX_KEPT), dated: list.created_at }
    const inbox = { ...(found && found.dated >= held.dated ? found : held), soughtAt: now() }
    await saveInbox(sql, pubkey, inbox)
    return inbox
  }

  /** A relay that is slow to show a list must not hold the answer up for long. */
  private async newest(pubkey: string, kind: number): Promise<NostrEvent | undefined> {
    const mayDial = (url: string): boolean => this.relays.homeAmong([url]).length === 0 && this.relays.mayDial(url)
    const elsewhere = withSignal({ timeoutMs: SEARCH_MS }, (signal) =>
      searchLists(this.context, { pubkey, hints: [] }, kind, { mayDial, signal }).catch((error) => {
        if (!signal.aborted) throw error
      }),
    )
    const [atHome, found] = await Promise.all([
      within(SEARCH_MS, this.readHome({ kinds: [kind], authors: [pubkey] })),
      elsewhere,
    ])
    return [...(atHome ?? []), ...(found?.versions ?? [])].sort(newestFirst)[0]
  }
}

function distinct(ways: Destination[]): Destination[] {
  return [...new Map(ways.map((way) => [way.url, way])).values()]
}
