import type { Filter } from 'nostr-tools/filter'
import type { Answer } from '../client/index.js'
import type { Config } from '../config/schema.js'
import type { NostrEvent } from '../nostr/event.js'
import { parseFilter } from '../nostr/filter.js'
import { localSigner } from '../nostr/local-signer.js'
import { normalizeRelayUrl } from '../nostr/relay-url.js'
import type { Span } from '../nostr/spans.js'
import { chunks } from '../runtime/chunks.js'
import { pause } from '../runtime/clock.js'
import { Problem } from '../runtime/problem.js'
import type { Delivered } from '../shapes/backup.js'
import type { Sync } from '../shapes/sync-report.js'
import { jsonLines, printJson } from './output.js'

const PATIENCE = { tries: 24, waitMs: 5000 }

type AnyAnswer = Pick<Answer<'sync-range'>, 'event' | 'events'> & { result: object }
type AskPart = (span: Span) => Promise<Answer<'sync-range'>>

interface Asked {
  /** The relays that the request was sent on, which the user chose. */
  relays: string[]
  /** It went to the bot on this machine, by its own relay. */
  isLocal: boolean
  network: Config['network']
  /** Only for an encrypted request: one in clear is never sent private events. */
  secretKey?: Uint8Array
  /** Asks for a part of the same range. Absent where that is not possible, or would have to be paid for. */
  askPart?: AskPart
  signal: AbortSignal
}

const hostOf = (url: string): string => new URL(url).host

/** At the reader's pace. An error reaches the listener on stdout. */
async function write(events: NostrEvent[]): Promise<void> {
  if (process.stdout.isTTY) for (const event of events) printJson(event)
  else for (const some of chunks(events, 1000)) await new Promise((done) => process.stdout.write(jsonLines(some), done))
}

/** Writes the events of an answer to stdout, and resolves to their number. Throws if they cannot be had. */
export async function writeEvents(answer: AnyAnswer, asked: Asked): Promise<number> {
  const { result, events } = answer
  if (events) return write(events).then(() => events.length)
  const { delivery } = result as { delivery?: Delivered }
  if (!delivery || !('filter' in delivery))
    throw new Problem('unavailable', 'the provider sent a result, but no events')
  const range = result as Sync
  // Parts would meet the same limit.
  if (asked.askPart && !('limit' in delivery) && range.since < range.until)
    return writeHalves(range, asked.askPart, asked)
  return writeFromRelay(delivery, answer, asked)
}

/** The provider's relay would also give what it has from other relays, so a range is rather asked for in parts. */
async function writeHalves(
  whole: Span & Pick<Sync, 'found' | 'complete'>,
  askPart: AskPart,
  asked: Asked,
): Promise<number> {
  const middle = Math.floor((whole.since + whole.until) / 2)
  const askFor = async (span: Span): Promise<Answer<'sync-range'>> => {
    const part = await patiently(() => askPart(span), asked.signal)
    if (part.result.complete || !whole.complete) return part
    throw new Problem('unavailable', `not all events were written: ${part.result.gaps[0]?.reason}`)
  }
  const older = await askFor({ since: whole.since, until: middle })
  const written = await writeEvents(older, asked)
  const newer = { since: middle + 1, until: whole.until }
  // With all of them in the newer half, that is known to be too much.
  if (older.result.found === 0 && newer.since < newer.until) return writeHalves({ ...whole, ...newer }, askPart, asked)
  return written + (await writeEvents(await askFor(newer), asked))
}

async function patiently<T>(ask: () => Promise<T>, signal: AbortSignal): Promise<T> {
  for (let tries = 1; ; tries++) {
    try {
      return await ask()
    } catch (error) {
      if (!(error instanceof Problem) || error.code !== 'rate-limited' || tries === PATIENCE.tries) throw error
      await pause(PATIENCE.waitMs, signal)
    }
  }
}

async function writeFromRelay(
  delivery: Extract<Delivered, { filter: unknown }>,
  { result, event }: AnyAnswer,
  { relays, isLocal, network, secretKey, signal }: Asked,
): Promise<number> {
  const named = normalizeRelayUrl((isLocal ? relays[0] : delivery.relay) ?? '', 'typed')
  const filter = delivery.filter as Filter
  if (!('url' in named) || typeof parseFilter(filter) === 'string') {
    const cause = 'the events are too many for an answer, and the provider names no relay to read them from'
    throw new Problem('unavailable', cause)
  }
  // The provider's word must not send us to a private address: its 127.0.0.1 is not ours.
  const source = { url: named.url, trusted: relays.some((url) => hostOf(url) === hostOf(named.url)) }
  const { fetchDelivery } = await import('./fetch-delivery.js')
  let written = 0
  await fetchDelivery({ source, filter, network, signer: secretKey && localSigner(secretKey), signal }, (events) => {
    // That relay also holds the provider's own answers and announcements.
    const wanted = filter.authors ? events : events.filter(({ pubkey }) => pubkey !== event.pubkey)
    written += wanted.length
    return write(wanted)
  })
  const { found } = result as Sync
  if (written === 0 && found > 0) throw new Problem('unavailable', `${source.url} has none of the ${found} events`)
  return written
}
