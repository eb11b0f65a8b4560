import { hash, randomUUID } from 'node:crypto'
import { setImmediate as breathe } from 'node:timers/promises'
import type { NostrEvent } from 'nostr-tools/core'
import { serializeEvent } from 'nostr-tools/pure'
import pLimit from 'p-limit'
import { PROBE_KIND } from '../../nostr/nip66-build.js'
import type { Signer } from '../../nostr/signer.js'
import { now } from '../../runtime/clock.js'

/** About 65,000 hashes. A relay must not be able to buy more of our time than that. */
export const MAX_POW_BITS = 16
const HASHES_AT_A_TIME = 256

// One miner, in short turns, so that other probes' round trips stay true.
const mining = pLimit(1)

async function findNonce(serialized: string, bits: number, signal: AbortSignal): Promise<number> {
  const [before, after] = serialized.split('NONCE')
  for (let nonce = 0; ; nonce++) {
    if (nonce % HASHES_AT_A_TIME === 0) await breathe()
    const head = Number.parseInt(hash('sha256', `${before}${nonce}${after}`).slice(0, 8), 16)
    if (Math.clz32(head) >= bits || signal.aborted) return nonce
  }
}

/** A new event every time: sending one again would only test how the relay treats duplicates. */
export async function probeEvent(signer: Signer, powBits: number, signal: AbortSignal): Promise<NostrEvent> {
  const event = { kind: PROBE_KIND, created_at: now(), content: `Relaysonde write check ${randomUUID()}` }
  if (powBits === 0) return signer.sign({ ...event, tags: [] })
  const tagsWith = (nonce: string): string[][] => [['nonce', nonce, String(powBits)]]
  const draft = serializeEvent({ ...event, pubkey: signer.pubkey, tags: tagsWith('NONCE') })
  return signer.sign({ ...event, tags: tagsWith(String(await mining(findNonce, draft, powBits, signal))) })
}
