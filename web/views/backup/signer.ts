import type { UserSigner } from '../../../src/client/customer-signer.js'
import { shortKey } from '../../format.js'

type Extension = UserSigner & { getPublicKey(): Promise<string> }

/** Looked up at each use: extensions add it some time after the page has loaded. */
export function extension(): Extension {
  const { nostr } = window as { nostr?: Extension }
  if (nostr) return nostr
  throw new Error('this needs a NIP-07 signer, a browser extension that holds your key')
}

export async function signerOf(pubkey: string): Promise<UserSigner> {
  const signer = extension()
  const held = await signer.getPublicKey()
  if (held === pubkey) return signer
  throw new Error(`only ${shortKey(pubkey)} can do this, and your signer holds ${shortKey(held)}`)
}
