// People paste their secret key where a public one, or a relay, is asked for.
import { hexToBytes } from '@noble/hashes/utils.js'
import { getPublicKey } from 'nostr-tools/pure'

/** Also one that is mistyped or cut short, from which the rest could be worked out. */
const NSEC = /nsec1[02-9ac-hj-np-z]{20}/i
const HEX_KEY = /(?<![0-9a-f])[0-9a-f]{64}(?![0-9a-f])/gi
/** Each costs as much as a signature. A list of people is longer, and is not where a key gets pasted. */
const MOST_TRIED = 4

export const holdsNsec = (text: string): boolean => NSEC.test(text)

/** Nothing tells a secret key in hex from a public one or an id. These would be the public keys, if it were one. */
export function ownersOfHex(text: string): string[] {
  return [...new Set(text.match(HEX_KEY))].slice(0, MOST_TRIED).flatMap((hex) => {
    try {
      return getPublicKey(hexToBytes(hex))
    } catch {
      // It is outside the range of secret keys.
      return []
    }
  })
}
