// NIP-13.
import { hash } from 'node:crypto'
import { setImmediate as breathe } from 'node:timers/promises'
import type { UnsignedEvent } from 'nostr-tools/core'
import { serializeEvent } from 'nostr-tools/pure'

const HASHES_AT_A_TIME = 256
const PLACE = '<nonce>'

/** The event's tags, with the nonce that gives its id `bits` leading zeros, up to 32; or with any, once the signal aborts. */
export async function tagsWithWork(event: UnsignedEvent, bits: number, signal: AbortSignal): Promise<string[][]> {
  const tagsWith = (nonce: string): string[][] => [
    ...event.tags.filter(([name]) => name !== 'nonce'),
    ['nonce', nonce, String(bits)],
  ]
  const [before, after] = serializeEvent({ ...event, tags: tagsWith(PLACE) }).split(PLACE)
  for (let nonce = 0; ; nonce++) {
    if (nonce % HASHES_AT_A_TIME === 0) await breathe()
    const head = Number.parseInt(hash('sha256', `${before}${nonce}${after}`).slice(0, 8), 16)
    if (Math.clz32(head) >= bits || signal.aborted) return tagsWith(String(nonce))
  }
}
