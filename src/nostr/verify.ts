import { hash } from 'node:crypto'
import { createRequire } from 'node:module'
import { hashesToId, type NostrEvent, shapeEvent } from './event.js'

export interface Verifier {
  name: 'bcrypto' | 'tiny-secp256k1'
  verify(id: Buffer, sig: Buffer, pubkey: Buffer): boolean
}

const require = createRequire(import.meta.url)

export function wasmVerifier(): Verifier {
  const { verifySchnorr } = require('tiny-secp256k1') as typeof import('tiny-secp256k1')
  return {
    name: 'tiny-secp256k1',
    verify(id, sig, pubkey) {
      try {
        return verifySchnorr(id, pubkey, sig)
      } catch {
        // It throws for a key that is not on the curve and for a signature out of range.
        return false
      }
    },
  }
}

function nativeVerifier(): Verifier | undefined {
  try {
    // Its verifyBatch is a plain loop, and the true batch of its other backend is slower than this one by one.
    return { name: 'bcrypto', verify: require('bcrypto/lib/native/schnorr-libsecp256k1').verify }
  } catch {
    // The add-on is optional, and is not built when install scripts are off or there is no compiler.
    return undefined
  }
}

let chosen: Verifier | undefined

/** The native verifier where it is installed, otherwise the WASM one. Loaded at first use. */
export function verifier(): Verifier {
  chosen ??= nativeVerifier() ?? wasmVerifier()
  return chosen
}

/** What the start says where the native verifier is missing. */
export function slowVerifierNotice({ name }: Verifier = verifier()): string | undefined {
  if (name === 'bcrypto') return undefined
  return (
    'the native signature checker was not built, so signatures take five times as long and archiving about three; ' +
    'install python3, make and a C++ compiler, then install Relaysonde again with install scripts allowed'
  )
}

const sha256 = (text: string): string => hash('sha256', text)

/** `tagsJson` is for a caller that needs the JSON of the tags anyway. */
export const hasRightId = (event: NostrEvent, tagsJson?: string): boolean => hashesToId(event, sha256, tagsJson)

/** Whether the signature is right for the id that the event claims. */
export function hasRightSignature({ id, sig, pubkey }: NostrEvent, using: Verifier = verifier()): boolean {
  return using.verify(Buffer.from(id, 'hex'), Buffer.from(sig, 'hex'), Buffer.from(pubkey, 'hex'))
}

export type Verdict = { ok: true; event: NostrEvent } | { ok: false; reason: string }

/** Checks the shape, id and signature of anything. No verdict is remembered, so a forged copy never shadows a real one. */
export function verifyEvent(value: unknown): Verdict {
  const event = shapeEvent(value)
  if (typeof event === 'string') return { ok: false, reason: event }
  if (!hasRightId(event)) return { ok: false, reason: 'id is not the hash of the event' }
  if (!hasRightSignature(event)) return { ok: false, reason: 'the signature is wrong' }
  return { ok: true, event }
}
