import type { Sql } from '../../store/database.js'

/** For whom a feed is made, as their public lists show them. */
export interface User {
  pubkey: string
  /** Without those whom they have muted. */
  follows: string[]
  /** Normalised. Empty if they are not known. */
  relays: string[]
}

/** A list of notes that apps can ask for by kind 5300. It gets a key, a profile and an announcement of its own. */
export interface Feed {
  /** For `dvm.feeds` and the key's file. Never change one. */
  name: string
  /** What an app's list of feeds shows. */
  title: string
  about: string
  /** It is announced only while there is a rank. */
  needsRank?: boolean
  /** It takes no notice of the user, so one listing serves everybody for a while. */
  isSameForAll?: boolean
  /**
   * The ids of notes as of `at`, best first. It is stopped when a page is full. Earlier pages, what the user has muted
   * and what a stranger may not see are taken out afterwards.
   */
  list(sql: Sql, asking: { user: User; at: number }): AsyncIterable<string>
}
