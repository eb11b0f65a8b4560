// `relaysonde/client` in Node, which has no WebSocket before version 22, and a faster verifier.
import { WebSocket } from 'ws'
import type { NostrEvent } from '../nostr/event.js'
import { verifyEvent } from '../nostr/verify.js'
import { type Ask, askOn } from './ask.js'
import { webSocketsOf } from './web-socket.js'

export * from './vocabulary.js'

export function verified(value: unknown): NostrEvent | undefined {
  const verdict = verifyEvent(value)
  return verdict.ok ? verdict.event : undefined
}

export const ask: Ask = askOn({ connect: webSocketsOf(WebSocket), verified })
