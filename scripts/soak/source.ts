import type { NostrEvent } from 'nostr-tools/core'
import type { Filter } from 'nostr-tools/filter'
import type { TestRelay } from '../../test/support/relay.js'

/** A relay that the bot archives, with the genuine events among those that it serves. */
export interface Source {
  relay: TestRelay
  genuine: NostrEvent[]
}

/** Tells following from a sync, whose requests name events or say where they end. */
export const isOpenEnded = ({ until, ids }: Filter): boolean => until === undefined && !ids
