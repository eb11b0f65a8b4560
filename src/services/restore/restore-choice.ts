// Which of people's events go back to a relay, and in what order. A job and the `restore` command decide alike.
import { addressOf, expirationOf, guardsContent, kindClass, type NostrEvent, tagValues } from '../../nostr/event.js'
import { FOLLOW_LIST, newestFirst, PROFILE, RELAY_LIST } from '../../nostr/relay-list.js'

const [DELETION, VANISH] = [5, 62]
/** What others need in order to find the person at all. */
const FIRST_KINDS = [PROFILE, RELAY_LIST, FOLLOW_LIST]

export interface Head extends Pick<NostrEvent, 'id' | 'pubkey' | 'kind' | 'created_at'> {
  address?: string
  /** Why it is never offered, where the event alone shows that. */
  unfit?: string
}

export interface Choice {
  /** In the order of offering. */
  ids: string[]
  /** The wanted events that are not among them, by cause. */
  withheld: Record<string, number>
  /** How many of the ids were not wanted, and stand in for a version that they replaced. */
  newer: number
}

function unfitness(event: NostrEvent, now: number): string | undefined {
  if (kindClass(event.kind) === 'ephemeral') return 'ephemeral'
  if ((expirationOf(event) ?? Infinity) <= now) return 'expired'
  // A relay takes these only from their author, logged in.
  if (guardsContent(event)) return 'protected'
  // A provider could take one for a new order, such as this very restore.
  return event.kind >= 5000 && event.kind < 6000 ? 'job-request' : undefined
}

function rank({ kind }: Head): number {
  if (FIRST_KINDS.includes(kind)) return FIRST_KINDS.indexOf(kind)
  return FIRST_KINDS.length + (kindClass(kind) === 'replaceable' ? 0 : kind === DELETION || kind === VANISH ? 1 : 2)
}

/** Is shown all events, in any order, and keeps only what the choice needs of them. */
export class RestoreChooser {
  private readonly heads = new Map<string, Head>()
  private readonly newest = new Map<string, Head>()
  /** By author and what they deleted (an id, an address, or everything): the date of their latest request. */
  private readonly deletedAt = new Map<string, number>()

  constructor(private readonly now: number) {}

  /** `isRestricted`: only the bot's key, or another customer, could read it where it was found. */
  add(event: NostrEvent, isRestricted = false): void {
    const { id, pubkey, kind, created_at } = event
    const unfit = isRestricted ? 'private' : unfitness(event, this.now)
    const head = { id, pubkey, kind, created_at, address: addressOf(event), unfit }
    this.heads.set(id, head)
    const rival = head.address && this.newest.get(head.address)
    if (head.address && (!rival || newestFirst(head, rival) < 0)) this.newest.set(head.address, head)

    const deletes = (key: string): unknown =>
      this.deletedAt.set(key, Math.max(created_at, this.deletedAt.get(key) ?? 0))
    if (kind === VANISH && tagValues(event, 'relay').includes('ALL_RELAYS')) deletes(pubkey)
    if (kind !== DELETION) return
    for (const name of ['e', 'a']) for (const target of tagValues(event, name)) deletes(`${pubkey} ${name} ${target}`)
  }

  /** `withNewer` offers the version in force in place of each wanted one that it replaced. */
  choose(isWanted: (head: Head) => boolean = () => true, withNewer = false): Choice {
    const chosen = new Set<Head>()
    const withheld: Record<string, number> = {}
    for (const head of this.heads.values()) {
      if (!isWanted(head)) continue
      const cause = this.causeAgainst(head)
      if (cause) withheld[cause] = (withheld[cause] ?? 0) + 1
      else chosen.add(head)
      const current = withNewer && cause === 'replaced' && this.newest.get(head.address ?? '')
      if (current && !this.causeAgainst(current)) chosen.add(current)
    }
    const ordered = [...chosen].sort((a, b) => rank(a) - rank(b) || newestFirst(a, b))
    return { ids: ordered.map(({ id }) => id), withheld, newer: ordered.filter((head) => !isWanted(head)).length }
  }

  private causeAgainst(head: Head): string | undefined {
    const { id, pubkey, kind, created_at, address } = head
    const covers = (key: string): boolean => (this.deletedAt.get(key) ?? -1) >= created_at
    const isDeleted =
      (kind !== VANISH && covers(pubkey)) ||
      (kind !== VANISH && kind !== DELETION && this.deletedAt.has(`${pubkey} e ${id}`)) ||
      (address !== undefined && covers(`${pubkey} a ${address}`))
    if (isDeleted) return 'deleted'
    return address !== undefined && this.newest.get(address)?.id !== id ? 'replaced' : head.unfit
  }
}
