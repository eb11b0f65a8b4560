import { createECDH, createHmac, type ECDH, randomBytes } from 'node:crypto'
import type { EventTemplate, NostrEvent } from 'nostr-tools/core'
import * as nip04 from 'nostr-tools/nip04'
import { decode } from 'nostr-tools/nip19'
import * as nip44 from 'nostr-tools/nip44'
import { getEventHash } from 'nostr-tools/pure'
import { isPrivate, signSchnorr, xOnlyPointFromScalar } from 'tiny-secp256k1'
import type { Cipher, Signer } from './signer.js'

const hex = (bytes: Uint8Array): string => Buffer.from(bytes).toString('hex')

/** A key written as 64 hex digits or an nsec. */
export function parseSecretKey(text: string): Uint8Array | undefined {
  try {
    const key = /^[0-9a-f]{64}$/i.test(text) ? Buffer.from(text, 'hex') : decode(text).data
    return key instanceof Uint8Array && isPrivate(key) ? key : undefined
  } catch {
    // The decoder's message would quote the key.
    return undefined
  }
}

/** Signs with libsecp256k1 compiled to WASM, which is several times as fast as nostr-tools and always there. */
export function localSigner(key: Uint8Array): Signer {
  const pubkey = hex(xOnlyPointFromScalar(key))
  let ecdh: ECDH | undefined
  // Each gift wrap comes from a new key, and OpenSSL agrees on one in a quarter of the time that nostr-tools takes.
  const conversationKey = (peer: string): Uint8Array => {
    if (!ecdh) {
      ecdh = createECDH('secp256k1')
      ecdh.setPrivateKey(key)
    }
    return createHmac('sha256', 'nip44-v2')
      .update(ecdh.computeSecret(`02${peer}`, 'hex'))
      .digest()
  }
  return {
    pubkey,
    async sign({ kind, created_at, tags, content }: EventTemplate): Promise<NostrEvent> {
      const unsigned = { pubkey, created_at, kind, tags, content }
      const id = getEventHash(unsigned)
      return { id, ...unsigned, sig: hex(signSchnorr(Buffer.from(id, 'hex'), key, randomBytes(32))) }
    },
    async encrypt(cipher: Cipher, peer: string, text: string): Promise<string> {
      return cipher === 'nip04' ? nip04.encrypt(key, peer, text) : nip44.encrypt(text, conversationKey(peer))
    },
    async decrypt(cipher: Cipher, peer: string, payload: string): Promise<string> {
      return cipher === 'nip04' ? nip04.decrypt(key, peer, payload) : nip44.decrypt(payload, conversationKey(peer))
    },
  }
}
