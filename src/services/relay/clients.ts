import { randomUUID } from 'node:crypto'
import pLimit from 'p-limit'
import type { Party } from '../../shares/limit.js'
import { LIMITS } from './limits.js'

/** What the connections of one address share. */
export class Client {
  connections = 0
  readonly queries = pLimit(2)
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

/** Memory held on clients' behalf. Every connection has a little whatever the others do. */
export class Allowance {
  private total = 0
  private readonly held = new WeakMap<object, number>()

  constructor(private readonly bytes: { assured: number; perClient: number; total: number }) {}

  /** The function that gives it back, or undefined if there is no room. */
  take(connection: object, client: Client, bytes: number): (() => void) | undefined {
    const after = (holder: object): number => (this.held.get(holder) ?? 0) + bytes
    const { assured, perClient, total } = this.bytes
    if (after(connection) > assured && (after(client) > perClient || this.total + bytes > total)) return undefined
    const change = (by: number): void => {
      this.total += by
      for (const holder of [connection, client]) this.held.set(holder, (this.held.get(holder) ?? 0) + by)
    }
    change(bytes)
    return () => change(-bytes)
  }
}
