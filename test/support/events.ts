import { createHash, randomBytes } from 'node:crypto'
import { createRequire } from 'node:module'
import type { EventTemplate, NostrEvent } from 'nostr-tools/core'
import { signSchnorr, verifySchnorr, xOnlyPointFromScalar } from 'tiny-secp256k1'

export interface Key {
  secret: Uint8Array
  pubkey: string
}

/** The optional native add-on gives the same signatures in a quarter of the time. */
function fastestSigner(): (id: Buffer, secret: Uint8Array) => Uint8Array {
  try {
    const { sign } = createRequire(import.meta.url)('bcrypto/lib/native/schnorr-libsecp256k1')
    const noRandomness = Buffer.alloc(32)
    return (id, secret) => sign(id, Buffer.from(secret), noRandomness)
  } catch {
    return signSchnorr
  }
}

const sign = fastestSigner()
const sha256 = (text: string) => createHash('sha256').update(text).digest()
const hashOf = (event: EventTemplate & { pubkey: string }) =>
  sha256(JSON.stringify([0, event.pubkey, event.created_at, event.kind, event.tags, event.content]))

/** The same name always gives the same key; no name gives a random one. */
export function makeKey(name?: string): Key {
  const secret = new Uint8Array(name === undefined ? randomBytes(32) : sha256(name))
  return { secret, pubkey: Buffer.from(xOnlyPointFromScalar(secret)).toString('hex') }
}

const defaultKey = makeKey('default')
let serial = 0

/** A signed kind 1 dated now, with content that no other has, unless `fields` say otherwise. */
export function makeEvent(fields: Partial<EventTemplate> = {}, key: Key = defaultKey): NostrEvent {
  const { kind = 1, created_at = Math.floor(Date.now() / 1000), tags = [], content = `note ${serial++}` } = fields
  const unsigned = { pubkey: key.pubkey, created_at, kind, tags, content }
  const id = hashOf(unsigned)
  return { id: id.toString('hex'), ...unsigned, sig: Buffer.from(sign(id, key.secret)).toString('hex') }
}

/** `count` events, by default one a second and ending now. */
export function makeEvents(
  count: number,
  fields: (index: number) => Partial<EventTemplate> & { key?: Key } = () => ({}),
): NostrEvent[] {
  const first = Math.floor(Date.now() / 1000) - count + 1
  return Array.from({ length: count }, (_, index) => {
    const { key, ...rest } = fields(index)
    return makeEvent({ created_at: first + index, ...rest }, key)
  })
}

/** The same event and id with a signature that does not verify. */
export function forge(event: NostrEvent): NostrEvent {
  return { ...event, sig: makeEvent().sig }
}

/** Checks id and signature without the product's code. */
export function isGenuine(event: NostrEvent): boolean {
  try {
    const id = hashOf(event)
    return (
      id.toString('hex') === event.id &&
      verifySchnorr(id, Buffer.from(event.pubkey, 'hex'), Buffer.from(event.sig, 'hex'))
    )
  } catch {
    return false
  }
}

export const idsOf = (events: { id: string }[]) => events.map((event) => event.id).sort()
