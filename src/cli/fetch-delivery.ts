import type { Filter } from 'nostr-tools/filter'
import type { Config } from '../config/schema.js'
import { Dialer } from '../net/dialer.js'
import type { NostrEvent } from '../nostr/event.js'
import type { Signer } from '../nostr/signer.js'
import { Backlog } from '../relay-client/backlog.js'
import type { Target } from '../relay-client/client.js'
import { RelayClient } from '../relay-client/client.js'
import { HOUR, now } from '../runtime/clock.js'
import { messageOf, Problem } from '../runtime/problem.js'
import { publicUrl } from '../runtime/secrets.js'

interface Fetching {
  source: Target
  filter: Filter
  network: Config['network']
  /** The customer, to whom the relay also gives their own messages. */
  signer?: Signer
  signal: AbortSignal
}

/**
 * Reads events that were too many to be sent as chunks from the provider's own relay, and hands each to `take` once,
 * verified. Throws unless that is all that the relay has under the filter.
 */
export async function fetchDelivery(
  { source, filter, network, signer, signal }: Fetching,
  take: (events: NostrEvent[]) => Promise<void>,
): Promise<void> {
  const { since = 0, until = now() + HOUR, limit: _, ...query } = filter
  const range = { ...query, since, until }
  const taken = new Set<string>()
  const backlog = new Backlog([range], {
    isKnown: (id) => taken.has(id),
    take: (events) => take(events.filter(({ id }) => !taken.has(id) && taken.add(id))),
  })
  const relay = new RelayClient(new Dialer(network)).to(source, { signal, signer })
  const failure = (cause: string): Problem => {
    const place = `the events are too many for an answer, and reading them from ${publicUrl(source.url)} failed`
    return new Problem('unavailable', `${place} after ${taken.size}: ${cause}`)
  }
  try {
    await relay.reader(query, backlog).read({ since, until })
    await backlog.room()
  } catch (error) {
    signal.throwIfAborted()
    throw failure(messageOf(error))
  } finally {
    relay.close()
  }
  if (backlog.gaps[0]) throw failure(backlog.gaps[0].reason)
}
