import { type Filter, matchFilter } from 'nostr-tools/filter'
import { type NostrEvent, shapeEvent } from '../nostr/event.js'
import { type RelayMessage, refusalPrefix } from '../nostr/relay-message.js'
import type { Signer } from '../nostr/signer.js'
import { verifyEvent } from '../nostr/verify.js'
import { CatchUp, type Unread } from './catch-up.js'
import type { Dialer } from './dialer.js'
import { DialFailure } from './failure.js'
import { type Page, Pages } from './pages.js'
import { RelayConnection } from './relay-connection.js'

const PAGE = 500
const TIMEOUT_MS = 10_000

export interface Reading {
  /** Answers NIP-42. Without it a relay that wants AUTH gives no answer. */
  signer?: Pick<Signer, 'sign'>
  signal: AbortSignal
}

let serial = 0

function collect(events: NostrEvent[], message: RelayMessage, filter: Filter): void {
  const event = message.type === 'EVENT' && shapeEvent(message.event)
  if (typeof event === 'object' && matchFilter(filter, event) && events.length < 2 * PAGE) events.push(event)
}

/** One page of verified events, or undefined if the relay did not answer to the end. */
export async function readStored(
  connection: RelayConnection,
  filter: Filter,
  reading: Reading,
): Promise<NostrEvent[] | undefined> {
  const id = `stored-${serial++}`
  const events: NostrEvent[] = []
  const wait = { timeoutMs: TIMEOUT_MS, signal: reading.signal }
  connection.send(['REQ', id, { limit: PAGE, ...filter }])
  const end = await connection.waitFor((message) => {
    if (!('subscription' in message) || message.subscription !== id) return undefined
    collect(events, message, filter)
    return message.type === 'EVENT' ? undefined : message
  }, wait)
  if (end?.type !== 'CLOSED') connection.send(['CLOSE', id])
  if (end?.type === 'EOSE' || (end?.type === 'CLOSED' && end.reason === ''))
    return events.filter((event) => verifyEvent(event).ok)
  if (end?.type !== 'CLOSED' || refusalPrefix(end.reason) !== 'auth-required' || !reading.signer) return undefined
  const { accepted } = await connection.authenticate(reading.signer, wait)
  return accepted ? readStored(connection, filter, { signal: reading.signal }) : undefined
}

/** `readStored` on a connection of its own. */
export async function fetchStored(
  dialer: Dialer,
  { url, trusted }: { url: string; trusted: boolean },
  filter: Filter,
  reading: Reading,
): Promise<NostrEvent[] | undefined> {
  const connection = await RelayConnection.open(dialer, url, { trusted, timeoutMs: TIMEOUT_MS, signal: reading.signal })
  if (connection instanceof DialFailure) return undefined
  return readStored(connection, filter, reading).finally(() => connection.close())
}

/**
 * Hands `take` everything that the relay holds for the filter, newest page first. Pages overlap, and their events are
 * not yet verified. It rejects if the relay stops answering.
 */
export async function readAllStored(
  connection: RelayConnection,
  range: Omit<Unread, 'crowded'>,
  { signer, signal }: { signer: Signer; signal: AbortSignal },
  take: (events: NostrEvent[]) => Promise<void>,
): Promise<void> {
  const pages = new Pages(connection, signer, signal)
  const page = async (filter: Filter): Promise<Page> => {
    const events: NostrEvent[] = []
    const ended = new AbortController()
    void connection.waitFor((message) => void collect(events, message, filter), { signal: ended.signal })
    const read = await pages.page(filter).finally(() => ended.abort())
    await take(events)
    return read
  }
  await new CatchUp({ page, listIds: (filter) => pages.listIds(filter) }).read({ ...range, crowded: [] })
}
