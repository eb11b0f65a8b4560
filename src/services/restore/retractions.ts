import { type NostrEvent, tagValues } from '../../nostr/event.js'
import { isSameServer, normalizeRelayUrl } from '../../nostr/relay-url.js'

export const [DELETION, VANISH] = [5, 62]

type Retractable = Pick<NostrEvent, 'id' | 'pubkey' | 'kind' | 'created_at'> & { address?: string }

/** What people have taken back: by a request to delete (NIP-09), or to vanish from a relay or from all (NIP-62). */
export class Retractions {
  /** By author and the id or address that they deleted: the date of their latest request. */
  private readonly deletedAt = new Map<string, number>()
  /** By author, and then by relay as the request names it. */
  private readonly vanishedAt = new Map<string, Map<string, number>>()

  /** Takes any verified event. */
  add(event: NostrEvent): void {
    const { pubkey, kind, created_at } = event
    const note = (dates: Map<string, number>, key: string): unknown =>
      dates.set(key, Math.max(created_at, dates.get(key) ?? 0))
    if (kind === DELETION) {
      for (const name of ['e', 'a']) {
        for (const target of tagValues(event, name)) note(this.deletedAt, `${pubkey} ${name} ${target}`)
      }
    } else if (kind === VANISH) {
      const dates = this.vanishedAt.get(pubkey) ?? new Map<string, number>()
      this.vanishedAt.set(pubkey, dates)
      for (const relay of tagValues(event, 'relay')) {
        const named = normalizeRelayUrl(relay, 'typed')
        if (relay === 'ALL_RELAYS' || 'url' in named) note(dates, 'url' in named ? named.url : relay)
      }
    }
  }

  /** Why the event must not go to the relay at `url`; without one, why it must go to none. */
  causeAgainst({ id, pubkey, kind, created_at, address }: Retractable, url?: string): string | undefined {
    // Some relays obey a request to vanish whichever relay it names.
    if (kind === VANISH) return 'vanished'
    for (const [relay, date] of this.vanishedAt.get(pubkey) ?? []) {
      const isMeant = relay === 'ALL_RELAYS' || (url !== undefined && isSameServer(relay, url))
      if (isMeant && date >= created_at) return 'vanished'
    }
    const isDeleted =
      (kind !== DELETION && this.deletedAt.has(`${pubkey} e ${id}`)) ||
      (address !== undefined && (this.deletedAt.get(`${pubkey} a ${address}`) ?? -1) >= created_at)
    return isDeleted ? 'deleted' : undefined
  }
}
