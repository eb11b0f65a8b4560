import { decode } from 'nostr-tools/nip19'

const HEX_32_BYTES = /^[0-9a-f]{64}$/i

export function decodeNip19(text: string): ReturnType<typeof decode> | undefined {
  try {
    return decode(text.toLowerCase().replace(/^nostr:/, ''))
  } catch {
    return undefined
  }
}

/** Hex, npub or nprofile, as lower-case hex. */
export function readPubkey(text: string): string | undefined {
  const decoded = decodeNip19(text)
  const hex = decoded?.type === 'npub' ? decoded.data : decoded?.type === 'nprofile' ? decoded.data.pubkey : text
  return HEX_32_BYTES.test(hex) ? hex.toLowerCase() : undefined
}

/** Hex, note or nevent, as lower-case hex. */
export function readEventId(text: string): string | undefined {
  const decoded = decodeNip19(text)
  const hex = decoded?.type === 'note' ? decoded.data : decoded?.type === 'nevent' ? decoded.data.id : text
  return HEX_32_BYTES.test(hex) ? hex.toLowerCase() : undefined
}
