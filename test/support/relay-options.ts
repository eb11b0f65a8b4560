import type { IncomingMessage, ServerResponse } from 'node:http'
import type { NostrEvent } from 'nostr-tools/core'
import type { Filter } from 'nostr-tools/filter'
import type { WebSocket } from 'ws'

// biome-ignore lint/suspicious/noExplicitAny: a test reads whatever it sent
export type Message = [string, ...any[]]

/** One client's connection to the test relay. */
export interface Peer {
  readonly socket: WebSocket
  readonly request: IncomingMessage
  readonly subscriptions: Map<string, Filter[]>
  /** Who logged in. */
  pubkey: string | undefined
  /** This connection alone neither answers nor sends, as a half-open socket. */
  silent: boolean
  send(message: Message): void
  /** Answers as the options say. */
  handle(message: Message): void
}

/** How a page breaks off after `after` events. `empty-closed` is a CLOSED with no reason; `drop` cuts the socket; `eose` is a
 * query that fails inside the relay, which sends a bare EOSE. */
export interface Fault {
  after: number
  how: 'silence' | 'closed' | 'empty-closed' | 'drop' | 'eose'
  reason?: string
}

/** With none of these it is a correct relay with no limits. All but the first group may be changed while it runs. */
export interface RelayOptions {
  /** Stored as they are, unverified. */
  events?: NostrEvent[]
  /** Default 127.0.0.1; a loopback address. */
  host?: string
  /** Default: any free one. */
  port?: number
  tls?: { key: string | Buffer; cert: string | Buffer }
  /** A larger message closes the connection with 1009. */
  maxMessageBytes?: number
  /** Takes permessage-deflate. */
  compress?: boolean
  /** Served only under exactly this path and query; anything else is a 404. `url` has it too. */
  path?: string

  /** The most events in a page. */
  cap?: number
  /** What a `limit` above the cap gets: the cap (default), three quarters of it, or a NOTICE and nothing else. */
  aboveCap?: 'cap' | 'smaller' | 'notice'
  /** With no `limit`, the oldest events are sent, oldest first. */
  oldestFirst?: boolean
  /** Which of `since` and `until` leave out their own second. */
  exclusive?: 'since' | 'until' | 'both'
  /** `until: 0` is read as no bound. */
  zeroIsUnbounded?: boolean
  /** Asked for each REQ, counted from 0 over the relay's life. */
  fault?: (request: number, filters: Filter[]) => Fault | undefined
  /** Every page ends with an empty CLOSED in place of EOSE. */
  closedForEose?: boolean
  /** NIP-67: EOSE says `finish` or `more`. */
  hints?: boolean
  /** What a filter with no ids, authors, kinds or tags gets. */
  broad?: 'refuse' | 'empty'
  /** A filter with more kinds is refused. */
  maxKinds?: number
  /** A filter with a longer list gets a bare EOSE and a count of 0, only a NOTICE, or is cut to that length. */
  longLists?: { kinds?: number; authors?: number; how: 'empty' | 'notice' | 'cut' }
  /** A filter with no ids and fewer than two of kinds, authors and tags gets a bare EOSE, and never a live event. */
  wantsTwoFields?: boolean
  /** Events that take up room in a page and are then dropped from it, and not counted, as deleted ones by nostream. */
  deleted?: (event: NostrEvent) => boolean
  ignoresLimit?: boolean
  /** How NIP-45 is answered, if not rightly. */
  count?: 'unknown' | 'zero'
  /** So many frames of each connection are dropped, as by nostream while it starts. */
  dropsFirst?: number
  /** Kinds that NIP-77 lists and no REQ gets. They are dropped `after` the cap, as by strfry, or `before` it. */
  withheld?: { kinds: number[]; when: 'before' | 'after' }
  /** Every REQ is CLOSED with this reason. */
  refuseReads?: string

  /** NIP-77. Default `notice`, as a relay that does not know the verb. `blocked` is a NEG-ERR. */
  negentropy?: 'real' | 'notice' | 'ignore' | 'blocked'
  /** `real` answers `NEG-ERR blocked:` above this many events. */
  negentropyMax?: number
  /** What `real` leaves out without a word: all but this many of the newest events, or all under a broad filter. */
  negentropyOmits?: number | 'broad'

  /** What needs NIP-42. `optional` only sends the challenge. */
  auth?: 'read' | 'write' | 'all' | 'optional'
  /** What a request gets before the login, if not a refusal: it is held until then, or gets only a NOTICE. */
  beforeLogin?: 'held' | 'notice'
  /** The URL in AUTH must be exactly `url`, which has no final slash unless `path` does. */
  exactAuthUrl?: boolean
  /** The challenge comes with the first refusal, not on connecting. */
  lateChallenge?: boolean
  /** The challenge comes this many milliseconds after connecting. */
  challengeDelay?: number
  /** Whoever has not logged in is shown no event, and is not told. */
  hidesFromStrangers?: boolean
  /** Who may log in. Default: anyone. */
  members?: string[]
  /** Put before each reason for a refusal, such as `ERROR: `. */
  reasonPrefix?: string
  /** Writes are refused until paid for. */
  payment?: boolean
  /** Leading zero bits that a written id needs. */
  pow?: number
  /**
   * `silent` stores and sends no OK; `short` sends an OK of three elements; `mute` refuses an ephemeral event that
   * nobody heard. A function gives a reason to refuse with, or nothing to accept.
   */
  write?: 'silent' | 'short' | 'mute' | ((event: NostrEvent) => string | undefined)
  /** False skips signature checks on writes, for benchmarks. */
  verify?: boolean
  maxEventBytes?: number

  maxSubscriptions?: number
  /** Further upgrades get HTTP 429. */
  maxConnections?: number
  /** Over all connections. `of` is what counts (default `messages`); `notice` refuses by NOTICE alone. */
  rateLimit?: { count: number; perMs: number; of?: 'messages' | 'writes'; notice?: boolean }
  /** After so many refusals by `rateLimit` in a row, every write is refused for good. */
  banAfter?: number
  /** Refuses the upgrade with this status, `times` times (default: always). NIP-11 is still served. */
  refuseUpgrade?: { status: number; times?: number; retryAfter?: number }

  /** Sent as JSON, or as it is when a string; null is a 404. Default: a document that follows these options. */
  nip11?: object | string | null
  /** Default `application/nostr+json`. */
  nip11Type?: string
  /** Requests without a User-Agent get 403. */
  needsUserAgent?: boolean

  /** Milliseconds before each kind of answer. */
  delay?: { open?: number; read?: number; write?: number; nip11?: number }
  /** Sockets stay open, but nothing is answered or sent, not even a pong or a new handshake. */
  silent?: boolean
  /** False keeps no `received` record, for long runs. */
  record?: boolean

  /** Sees each message first. Return true to keep it from the relay; `peer.handle(message)` passes one on later. */
  intercept?: (message: Message, peer: Peer) => unknown
  /** Sees each message before it is sent, and returns those to send in its place; a string goes out as it is. */
  rewrite?: (message: Message, peer: Peer) => (Message | string)[]
  onConnect?: (peer: Peer) => void
  /** Sees each plain HTTP request first. Return true after answering it. */
  onRequest?: (request: IncomingMessage, response: ServerResponse) => unknown
}
