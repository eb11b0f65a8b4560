// Which of people's events go back to a relay, and in what order. A job and the `restore` command decide alike.
import type { NostrEvent } from '../../nostr/event.js'
import { PRIVATE_KINDS } from '../../nostr/private-kinds.js'
import { FOLLOW_LIST, newestFirst, PROFILE, RELAY_LIST } from '../../nostr/relay-list.js'
import { versionBeforeWipe } from '../../nostr/wipes.js'
import type { Override } from '../../shapes/backup.js'
import { groupOf, type Head, headOf } from './heads.js'
import { Retractions } from './retractions.js'

/** What others need in order to find the person at all. */
const FIRST_KINDS = [PROFILE, RELAY_LIST, FOLLOW_LIST]

export interface Wish {
  /** Only these. A private kind is offered only if it is named here. */
  kinds?: number[]
  /** Narrows it further. */
  isWanted?(head: Head): boolean
  include?: Override[]
  /** Offers the version in force in place of each wanted one that it replaced. */
  withNewer?: boolean
}

export interface Choice {
  /** In the order of offering. */
  heads: Head[]
  /** The wanted events that are not among them, by cause. */
  withheld: Record<string, number>
  /** How many of the chosen were not wanted, and stand in for a version that they replaced. */
  newer: number
}

function rank({ kind }: Head): number {
  return FIRST_KINDS.includes(kind) ? FIRST_KINDS.indexOf(kind) : FIRST_KINDS.length + groupOf(kind)
}

/** Is shown all events, in any order, and keeps only what the choice needs of them. */
export class RestoreChooser {
  readonly retractions = new Retractions()
  private readonly known = new Map<string, Head>()
  private readonly atHand = new Set<Head>()
  /** By address, newest first. */
  private readonly versions = new Map<string, Head[]>()

  constructor(private readonly now: number) {}

  /** `isRestricted`: only the bot's key, or another customer, could read it where it was found. */
  add(event: NostrEvent, isRestricted = false): void {
    const head = this.learn(event)
    if (isRestricted) head.unfit = 'private'
    this.atHand.add(head)
  }

  /** For an event that is not to be offered, and may still delete, replace or outweigh one that is. */
  learn(event: NostrEvent): Head {
    const known = this.known.get(event.id)
    if (known) return known
    const head = headOf(event, this.now)
    this.known.set(head.id, head)
    this.retractions.add(event)
    if (head.address === undefined) return head
    const versions = this.versionsOf(head)
    const place = versions.findIndex((other) => newestFirst(head, other) < 0)
    versions.splice(place < 0 ? versions.length : place, 0, head)
    this.versions.set(head.address, versions)
    return head
  }

  /** Every event that it was shown. */
  get heads(): Iterable<Head> {
    return this.known.values()
  }

  versionsOf({ address = '' }: Head): Head[] {
    return this.versions.get(address) ?? []
  }

  choose(wish: Wish = {}): Choice {
    const isWanted = (head: Head): boolean =>
      (wish.kinds?.includes(head.kind) ?? true) && (wish.isWanted?.(head) ?? true)
    const chosen = new Set<Head>()
    const withheld: Record<string, number> = {}
    for (const head of this.atHand) {
      if (!isWanted(head)) continue
      const cause = this.causeAgainst(head, wish)
      if (cause) withheld[cause] = (withheld[cause] ?? 0) + 1
      else chosen.add(head)
      const [current] = wish.withNewer && cause === 'replaced' ? this.versionsOf(head) : []
      if (current && this.atHand.has(current) && !this.causeAgainst(current, wish)) chosen.add(current)
    }
    const heads = [...chosen].sort((a, b) => rank(a) - rank(b) || newestFirst(a, b))
    return { heads, withheld, newer: heads.filter((head) => !isWanted(head)).length }
  }

  private causeAgainst(head: Head, { kinds, include = [] }: Wish): string | undefined {
    const retracted = this.retractions.causeAgainst(head)
    if (retracted) return retracted
    if (head.address !== undefined && this.versionsOf(head)[0] !== head) return 'replaced'
    if (head.unfit) return head.unfit
    if (PRIVATE_KINDS.includes(head.kind) && !kinds?.includes(head.kind)) return 'private'
    if (head.isExpiring && !include.includes('expiring')) return 'expiring'
    return !include.includes('wiped') && this.isWiped(head) ? 'wiped' : undefined
  }

  /** A fuller version that its author deleted was given up on purpose. */
  private isWiped(head: Head): boolean {
    const versions = this.versionsOf(head).flatMap((version) =>
      version.fullness && !this.retractions.causeAgainst(version)
        ? { ...version.fullness, createdAt: version.created_at }
        : [],
    )
    return versionBeforeWipe(versions) !== undefined
  }
}
