// `relaysonde/client`. Nothing that this file reaches may import a module of Node's, or a schema other than as a type.
import { schnorr } from '@noble/curves/secp256k1.js'
import { hexToBytes } from '@noble/hashes/utils.js'
import { hashesToId, type NostrEvent, shapeEvent } from '../nostr/event.js'
import { sha256Hex } from '../shapes/event-chunks.js'
import { type Ask, askOn } from './ask.js'
import { webSocketsOf } from './web-socket.js'

export * from './vocabulary.js'

function verified(value: unknown): NostrEvent | undefined {
  const event = shapeEvent(value)
  if (typeof event === 'string' || !hashesToId(event, sha256Hex)) return undefined
  return schnorr.verify(hexToBytes(event.sig), hexToBytes(event.id), hexToBytes(event.pubkey)) ? event : undefined
}

export const ask: Ask = askOn({ connect: webSocketsOf(globalThis.WebSocket), verified })
