import type { Filter } from 'nostr-tools/filter'
import type { Answer, JobName } from '../client/index.js'
import type { Config } from '../config/schema.js'
import type { NostrEvent } from '../nostr/event.js'
import { parseFilter } from '../nostr/filter.js'
import { localSigner } from '../nostr/local-signer.js'
import { normalizeRelayUrl } from '../nostr/relay-url.js'
import { chunks } from '../runtime/chunks.js'
import { Problem } from '../runtime/problem.js'
import type { Delivered } from '../shapes/errands.js'
import { jsonLines, printJson } from './output.js'

interface Asked {
  /** The relays that the request was sent on, which the user chose. */
  relays: string[]
  /** It went to the bot on this machine, by its own relay. */
  isLocal: boolean
  network: Config['network']
  /** Only for an encrypted request: one in clear is never sent private events. */
  secretKey?: Uint8Array
  signal: AbortSignal
}

const hostOf = (url: string): string => new URL(url).host

/** At the reader's pace. An error reaches the listener on stdout. */
async function write(events: NostrEvent[]): Promise<void> {
  if (process.stdout.isTTY) for (const event of events) printJson(event)
  else for (const some of chunks(events, 1000)) await new Promise((done) => process.stdout.write(jsonLines(some), done))
}

/** Writes the events of an answer to stdout, and resolves to their number. Throws if they cannot be had. */
export async function writeEvents({ result, events }: Answer<JobName>, asked: Asked): Promise<number> {
  const { relays, isLocal, network, secretKey, signal } = asked
  if (events) return write(events).then(() => events.length)
  const { delivery, found = 0 } = result as { delivery?: Delivered; found?: number }
  if (!delivery || !('filter' in delivery))
    throw new Problem('unavailable', 'the provider sent a result, but no events')
  const named = normalizeRelayUrl((isLocal ? relays[0] : delivery.relay) ?? '', 'typed')
  if (!('url' in named)) {
    const cause = 'the events are too many for an answer, and the provider has no relay to read them from'
    throw new Problem('unavailable', `${cause}; ask for fewer, with since and until`)
  }
  // The provider's word must not send us to a private address: its 127.0.0.1 is not ours.
  const source = { url: named.url, trusted: relays.some((url) => hostOf(url) === hostOf(named.url)) }
  const filter = delivery.filter as Filter
  if (typeof parseFilter(filter) === 'string') throw new Problem('unavailable', "the provider's filter cannot be read")
  const { fetchDelivery } = await import('./fetch-delivery.js')
  const signer = secretKey && localSigner(secretKey)
  const written = await fetchDelivery({ source, filter, network, signer, signal }, write)
  if (written === 0 && found > 0) throw new Problem('unavailable', `${source.url} has none of the ${found} events`)
  return written
}
