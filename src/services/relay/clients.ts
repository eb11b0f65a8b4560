import { randomUUID } from 'node:crypto'
import type { WebSocket } from 'ws'
import type { Party } from '../../shares/limit.js'
import { LIMITS } from './limits.js'

/** What the connections of one address share. */
export class Client {
  /** Oldest first. */
  readonly connections = new Set<WebSocket>()
  private tokens: number = LIMITS.messageBurst
  private countedAt = performance.now()

  /** Without an address, each connection is a party of its own. */
  constructor(readonly party: Party = randomUUID()) {}

  /** Whether it is so far over its rate that a message is refused. */
  get isFlooding(): boolean {
    return this.tokens < 0
  }

  /** Charges the worth of `messages`, and says for how many milliseconds to read no more. */
  spend(messages: number, at = performance.now()): number {
    const { messageBurst, messagesPerSecond } = LIMITS
    const earned = ((at - this.countedAt) / 1000) * messagesPerSecond
    this.tokens = Math.max(-messageBurst, Math.min(messageBurst, this.tokens + earned) - messages)
    this.countedAt = at
    // Held back well before it would be refused, so that a client which is merely eager loses nothing.
    return (Math.max(0, messageBurst / 5 - this.tokens) / messagesPerSecond) * 1000
  }
}
