// What a person types. Nothing of it is quoted back, or goes anywhere before it is understood: it may be their nsec.
import { readPubkey } from '../../../src/nostr/nip19.js'
import { normalizeRelayUrl } from '../../../src/nostr/relay-url.js'

const NEVER = 'Never give your nsec to a page'

export function typedKey(text: string): string {
  const pubkey = readPubkey(text)
  if (pubkey) return pubkey
  if (/^(nostr:)?(npub|nprofile)1/i.test(text)) {
    throw new Error('that npub has a wrong or missing character, so it is nobody’s; copy it again from your app')
  }
  throw new Error(`write your public key, which starts with npub1. ${NEVER}`)
}

export function typedRelays(text: string): string[] {
  return text
    .split(/[\s,]+/)
    .filter(Boolean)
    .map((word) => {
      const parsed = normalizeRelayUrl(word, 'typed')
      if ('url' in parsed && !/nsec1/i.test(word)) return parsed.url
      throw new Error(`write the address of a relay, such as wss://relay.example.com. ${NEVER}`)
    })
}
