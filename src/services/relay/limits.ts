const KIB = 2 ** 10
const MIB = 2 ** 20

export const LIMITS = {
  connections: 2000,
  connectionsPerClient: 100,
  /** zlib holds up to 300 KB for each. Further connections go uncompressed. */
  compressedConnections: 200,
  /** Also once it is inflated. */
  messageBytes: 512 * KIB,
  /** A job costs its client up to three: REQ, EVENT and CLOSE. */
  messagesPerSecond: 2000,
  messageBurst: 10_000,
  subscriptions: 2000,
  subscriptionIdLength: 64,
  filters: 20,
  defaultPage: 500,
  page: 5000,
  /** Stored events are loaded so many bytes at a time, and no more until the client has taken them. */
  pieceBytes: 256 * KIB,
  /** Events that one COUNT or one NIP-77 set may cover. */
  setSize: 1_000_000,
  reconciliations: 8,
  reconciliationIdleMs: 60_000,
  logins: 16,
  /** With so many of its writes undecided, a connection is not read. */
  pendingWrites: 256,
  /** For filters and undecided writes. */
  requestMemory: { assured: 32 * KIB, perClient: 8 * MIB, total: 64 * MIB },
  /** For the keys of pages that are being read or sent, at `keyBytes` each, and for the events that came along. */
  pageMemory: { assured: 16 * KIB, perClient: 24 * MIB, total: 48 * MIB },
  keyBytes: 256,
  setMemory: { assured: 0, perClient: 48 * MIB, total: 96 * MIB },
  unsentBytes: { assured: 64 * KIB, perConnection: 16 * MIB, perClient: 48 * MIB, total: 96 * MIB },
  /** A connection that shows no life for this long is pinged, and after as long again dropped. */
  pingMs: 30_000,
  /** A query that outlasts `quickMs` starts again among the slow ones. */
  quickMs: 500,
  briefMs: 3000,
  slowMs: 20_000,
  slowQueue: 16,
}
