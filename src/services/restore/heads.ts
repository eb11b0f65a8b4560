// What a restore needs to know of an event, and the rules that depend on the relay to which it would go.
import { addressOf, expirationOf, guardsContent, kindClass, type NostrEvent } from '../../nostr/event.js'
import { fullnessOf } from '../../nostr/list-changes.js'
import { FOLLOW_LIST, newestFirst } from '../../nostr/relay-list.js'
import { type Fullness, isList, looksWiped } from '../../nostr/wipes.js'
import { DELETION, type Retractions } from './retractions.js'

export interface Head extends Pick<NostrEvent, 'id' | 'pubkey' | 'kind' | 'created_at'> {
  address?: string
  /** Why it is never offered, where the event alone shows that. */
  unfit?: string
  /** It has a time of expiry that is yet to come. */
  isExpiring?: boolean
  /** Only for a list. */
  fullness?: Fullness
}

/** What holds for one relay. */
export interface Rules {
  url: string
  retractions: Retractions
  /** The author has said that a list which looks wiped is meant. */
  mayWipe: boolean
  /** The author has asked for events that expire, and the relay says that it deletes them then. */
  takesExpiring: boolean
}

/** Events are offered group by group. */
export const GROUPS = { lists: 0, deletions: 1, rest: 2 }

export function groupOf(kind: number): number {
  return kindClass(kind) === 'replaceable' ? GROUPS.lists : kind === DELETION ? GROUPS.deletions : GROUPS.rest
}

function unfitness(event: NostrEvent, now: number): string | undefined {
  if (kindClass(event.kind) === 'ephemeral') return 'ephemeral'
  if ((expirationOf(event) ?? Infinity) <= now) return 'expired'
  // A relay takes these only from their author, logged in.
  if (guardsContent(event)) return 'protected'
  // A provider could take one for a new order, such as this very restore.
  return event.kind >= 5000 && event.kind < 6000 ? 'job-request' : undefined
}

export function headOf(event: NostrEvent, now: number): Head {
  const { id, pubkey, kind, created_at } = event
  return {
    id,
    pubkey,
    kind,
    created_at,
    address: addressOf(event),
    unfit: unfitness(event, now),
    isExpiring: expirationOf(event) !== undefined,
    fullness: isList(kind) ? fullnessOf(event) : undefined,
  }
}

/** Why an event that a relay lacks must not go there. `theirs` are its versions of that event; undefined if it did not say. */
export function causeOn(head: Head, rules: Rules, theirs: Head[] | undefined): string | undefined {
  const { fullness } = head
  const retracted = rules.retractions.causeAgainst(head, rules.url)
  if (retracted || head.unfit) return retracted ?? head.unfit
  const [held] = theirs?.toSorted(newestFirst) ?? []
  if (held && newestFirst(held, head) < 0) return 'replaced'
  if (head.isExpiring && !rules.takesExpiring) return 'expiring'
  if (!fullness || rules.mayWipe) return undefined
  // A relay that does not say may hold any list.
  const isWipe = theirs
    ? held?.fullness !== undefined && looksWiped(held.fullness, fullness)
    : head.kind === FOLLOW_LIST && fullness.entries <= 1
  return isWipe ? 'wiped' : undefined
}
