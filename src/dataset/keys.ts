// Each file carries fingerprints of the ids, authors and addresses in it, between its last rows and its footer, where
// readers of Parquet do not look. They tell for a few bytes a row which files are worth reading. A match is never proof.
import { hash } from 'node:crypto'
import { addressOf, isHex, type NostrEvent, tagValues } from '../nostr/event.js'

const KEY_BYTES = 6

/** Of an id, a key or a hash. From its end, since proof of work makes the beginnings alike. */
export const keyOf = (hex: string): number => Number.parseInt(hex.slice(-2 * KEY_BYTES), 16)

/** Of what a kind 5 names. It differs from `keyOf`, so that a search for an event does not find its deletion. */
export const deletedKeyOf = (hex: string): number => keyOf(hex.slice(0, -2 * KEY_BYTES))

/** As `events.address`. */
export function addressHash(event: Pick<NostrEvent, 'kind' | 'pubkey' | 'tags'>): string | undefined {
  const address = addressOf(event)
  return address && hash('sha256', address)
}

/** The ids, and the hashes of addresses, that an event asks to delete. */
export function deletionTargets(event: Pick<NostrEvent, 'kind' | 'tags'>): string[] {
  if (event.kind !== 5) return []
  const addresses = tagValues(event, 'a').map((address) => hash('sha256', address))
  return [...tagValues(event, 'e').filter((id) => isHex(id)), ...addresses]
}

export function packKeys(keys: Set<number>): Uint8Array {
  const packed = Buffer.alloc(KEY_BYTES * keys.size)
  let at = 0
  for (const key of keys) at = packed.writeUIntBE(key, at, KEY_BYTES)
  return packed
}

export function hasAnyKey(packed: Uint8Array, wanted: Set<number>): boolean {
  const keys = Buffer.from(packed.buffer, packed.byteOffset, packed.length)
  for (let at = 0; at < keys.length; at += KEY_BYTES) if (wanted.has(keys.readUIntBE(at, KEY_BYTES))) return true
  return false
}
