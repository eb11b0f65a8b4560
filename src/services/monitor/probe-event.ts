import { randomUUID } from 'node:crypto'
import type { NostrEvent } from 'nostr-tools/core'
import pLimit from 'p-limit'
import { PROBE_KIND } from '../../nostr/nip66-build.js'
import { tagsWithWork } from '../../nostr/proof-of-work.js'
import type { Signer } from '../../nostr/signer.js'
import { now } from '../../runtime/clock.js'

/** About 65,000 hashes. A relay must not be able to buy more of our time than that. */
export const MAX_POW_BITS = 16

// One miner at a time, so that other probes' round trips stay true.
const mining = pLimit(1)

/** A new event every time: sending one again would only test how the relay treats duplicates. */
export async function probeEvent(signer: Signer, powBits: number, signal: AbortSignal): Promise<NostrEvent> {
  const event = { kind: PROBE_KIND, created_at: now(), content: `Relaysonde write check ${randomUUID()}` }
  if (powBits === 0) return signer.sign({ ...event, tags: [] })
  const tags = await mining(tagsWithWork, { ...event, pubkey: signer.pubkey, tags: [] }, powBits, signal)
  return signer.sign({ ...event, tags })
}
