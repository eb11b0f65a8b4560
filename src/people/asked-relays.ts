import { listedRelays, RELAY_LIST } from '../nostr/relay-list.js'
import type { Sql } from '../store/database.js'
import { type ReadRelay, readRelays, type SeenNote } from '../store/feeds/sightings.js'
import { currentLists } from '../store/people/lists.js'
import { liveness } from '../store/people/whereabouts.js'
import { validUrls } from './list-search.js'

/** Some lists name hundreds, and no app asks them all. */
const MOST_LISTED = 20

/**
 * The relays that a person's app would ask for an author's notes: their own, and the author's write relays (NIP-65).
 * One that is known to be down gives the app nothing, and does not count.
 */
export class AskedRelays {
  private own: ReadRelay[] = []
  private readonly ofAuthor = new Map<string, ReadRelay[]>()
  /** By URL, as it was written. Most lists name the same few. */
  private readonly known = new Map<string, ReadRelay | undefined>()

  private constructor(private readonly sql: Sql) {}

  static async by(sql: Sql, ownUrls: string[]): Promise<AskedRelays> {
    const asked = new AskedRelays(sql)
    await asked.learn(ownUrls)
    asked.own = asked.among(ownUrls)
    return asked
  }

  get forEveryAuthor(): number[] {
    return this.own.map(({ id }) => id)
  }

  /** The ids of the notes that none of them has. A note waits while one that is being archived is not read that far. */
  async lacking(notes: SeenNote[]): Promise<string[]> {
    await this.meet([...new Set(notes.map(({ author }) => author))].filter((author) => !this.ofAuthor.has(author)))
    const isLacking = ({ author, createdAt, relays }: SeenNote): boolean =>
      [...this.own, ...(this.ofAuthor.get(author) ?? [])].every(
        ({ id, read }) =>
          !relays.includes(id) && (read?.some(({ since, until }) => since <= createdAt && createdAt <= until) ?? true),
      )
    return notes.filter(isLacking).map(({ id }) => id)
  }

  private async meet(authors: string[]): Promise<void> {
    if (authors.length === 0) return
    const lists = await currentLists(this.sql, RELAY_LIST, authors)
    const urls = new Map(lists.map((list) => [list.pubkey, listedRelays(list, 'write').slice(0, MOST_LISTED)]))
    await this.learn([...urls.values()].flat())
    for (const author of authors) this.ofAuthor.set(author, this.among(urls.get(author) ?? []))
  }

  private among(texts: string[]): ReadRelay[] {
    return texts.flatMap((text) => this.known.get(text) ?? [])
  }

  private async learn(texts: string[]): Promise<void> {
    const fresh = [...new Set(texts)].filter((text) => !this.known.has(text))
    if (fresh.length === 0) return
    const urlOf = new Map(fresh.map((text) => [text, validUrls([text], 'typed')[0]]))
    const urls = [...new Set(urlOf.values())].filter((url) => url !== undefined)
    const [relays, isAlive] = await Promise.all([readRelays(this.sql, urls), liveness(this.sql, urls)])
    const byUrl = new Map(relays.map((relay) => [relay.url, relay]))
    for (const [text, url] of urlOf)
      this.known.set(text, url && isAlive.get(url) !== false ? byUrl.get(url) : undefined)
  }
}
