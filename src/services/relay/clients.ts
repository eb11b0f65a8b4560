import type { IncomingMessage } from 'node:http'
import ipaddr from 'ipaddr.js'
import pLimit from 'p-limit'
import { isPublicAddress } from '../../net/address-guard.js'
import { LIMITS } from './limits.js'

/**
 * Whom a connection counts against. Behind a proxy that is the address which the proxy added last; if it adds none,
 * nobody can be told apart, and the result is undefined.
 */
export function clientAddress(
  { socket, headers }: Pick<IncomingMessage, 'headers'> & { socket: { remoteAddress?: string } },
  hasProxy: boolean,
): string | undefined {
  const peer = socket.remoteAddress ?? ''
  const forwarded =
    String(headers['x-forwarded-for'] ?? headers['x-real-ip'] ?? '')
      .split(',')
      .at(-1)
      ?.trim() ?? ''
  const text = hasProxy || !isPublicAddress(peer) ? forwarded : peer
  if (!ipaddr.isValid(text)) return undefined
  const address = ipaddr.process(text)
  // One subscriber has a whole /64.
  return address instanceof ipaddr.IPv6 ? address.parts.slice(0, 4).join(':') : address.toString()
}

/** What the connections of one address share. */
export class Client {
  connections = 0
  readonly queries = pLimit(2)
  private tokens: number = LIMITS.messageBurst
  private countedAt = performance.now()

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
