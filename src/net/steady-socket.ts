import type { RelayMessage } from '../nostr/relay-message.js'
import { refusalPrefix } from '../nostr/relay-message.js'
import type { Signer } from '../nostr/signer.js'
import { verifyEvent } from '../nostr/verify.js'
import { backoff, pause } from '../runtime/clock.js'
import type { Dialer } from './dialer.js'
import { DialFailure } from './failure.js'
import { RelayConnection } from './relay-connection.js'

const OPEN_TIMEOUT_MS = 20_000
const MAX_RETRY_MS = 15_000
const PING_MS = 15_000

export interface SteadyOptions {
  dialer: Dialer
  /** Answers NIP-42. */
  signer: Pick<Signer, 'sign'>
  /** Closes the sockets for good. */
  signal: AbortSignal
  /** Events that need not be verified or passed on again. */
  isKnown?(id: string): boolean
  /** Subscriptions were sent anew. What the relay got before that has to be caught up on. */
  onListening?(connection: RelayConnection): void
  onLost?(url: string, reason: string): void
}

/**
 * The WebSocket that NDK is given. To NDK it opens once and never closes; beneath, it dials through the dialer,
 * reconnects, and repeats subscriptions after a reconnect or CLOSED. Left to itself NDK 3 gives up on a relay after
 * three similar drops, ignores CLOSED, checks only some signatures, and lets a forged copy hide the real event.
 */
export class SteadySocket {
  static readonly CONNECTING = 0
  static readonly OPEN = 1

  readyState: number = SteadySocket.CONNECTING
  onopen?: () => void
  onmessage?: (event: { data: string }) => void

  private connection?: RelayConnection
  private answeredChallenge?: string
  private readonly subscriptions = new Map<string, { request: unknown[]; refusals: number }>()
  private readonly listeners = new Set<(event: { data: string }) => void>()

  constructor(
    readonly url: string,
    private readonly options: SteadyOptions,
  ) {
    queueMicrotask(() => {
      this.readyState = SteadySocket.OPEN
      this.onopen?.()
    })
    void this.stayConnected()
  }

  send(text: string): void {
    const message: [string, string, ...unknown[]] = JSON.parse(text)
    const [type, id] = message
    // NDK tests a quiet socket with a request, and would drop this one if the relay happened to be away.
    if (type === 'REQ' && id.startsWith('probe-')) return void setImmediate(() => this.pass(['EOSE', id]))
    if (type === 'CLOSE' && !this.subscriptions.delete(id)) return
    if (type === 'REQ') this.subscriptions.set(id, { request: message, refusals: 0 })
    this.connection?.send(message)
  }

  close(): void {
    this.connection?.close()
  }

  addEventListener(_type: 'message', listener: (event: { data: string }) => void): void {
    this.listeners.add(listener)
  }

  removeEventListener(_type: 'message', listener: (event: { data: string }) => void): void {
    this.listeners.delete(listener)
  }

  private pass(message: unknown[]): void {
    const event = { data: JSON.stringify(message) }
    for (const listener of [this.onmessage, ...this.listeners]) listener?.(event)
  }

  private async stayConnected(): Promise<void> {
    const { dialer, signal, onListening, onLost } = this.options
    signal.addEventListener('abort', () => this.close())
    for (let failures = 0; !signal.aborted; await pause(backoff(failures++, 250, MAX_RETRY_MS), signal)) {
      const opened = await RelayConnection.open(dialer, this.url, {
        trusted: true,
        timeoutMs: OPEN_TIMEOUT_MS,
        pingMs: PING_MS,
        signal,
      })
      if (opened instanceof DialFailure) {
        if (!signal.aborted) onLost?.(this.url, opened.message)
        await pause(Math.min(opened.retryAfter ?? 0, 300) * 1000, signal)
        continue
      }
      if (signal.aborted) return opened.close()
      const openedAt = Date.now()
      this.connection = opened
      this.answeredChallenge = undefined
      opened.onMessage = (message) => this.receive(opened, message)
      for (const { request } of this.subscriptions.values()) opened.send(request)
      onListening?.(opened)
      const reason = await opened.closed
      this.connection = undefined
      if (!signal.aborted) onLost?.(this.url, reason)
      if (Date.now() - openedAt > MAX_RETRY_MS) failures = 0
    }
  }

  private receive(connection: RelayConnection, message: RelayMessage): void {
    if (message.type === 'OK') {
      if (refusalPrefix(message.reason) === 'auth-required') void this.logIn(connection)
      this.pass(['OK', message.id, message.accepted, message.reason])
    }
    if (!('subscription' in message) || !this.subscriptions.has(message.subscription)) return
    if (message.type === 'EOSE') this.pass(['EOSE', message.subscription])
    if (message.type === 'CLOSED') void this.subscribeAgain(connection, message.subscription, message.reason)
    if (message.type === 'EVENT' && !this.options.isKnown?.(String((message.event as { id?: unknown })?.id))) {
      const verified = verifyEvent(message.event)
      if (verified.ok) this.pass(['EVENT', message.subscription, verified.event])
    }
  }

  private async logIn(connection: RelayConnection): Promise<void> {
    if (connection.challenge !== undefined && connection.challenge === this.answeredChallenge) return
    const { signer, signal } = this.options
    const { accepted } = await connection.authenticate(signer, { timeoutMs: OPEN_TIMEOUT_MS, signal })
    if (accepted !== null) this.answeredChallenge = connection.challenge
  }

  private async subscribeAgain(connection: RelayConnection, id: string, reason: string): Promise<void> {
    const subscription = this.subscriptions.get(id)
    if (!subscription) return
    if (subscription.refusals > 2) this.options.onLost?.(this.url, `it refuses our subscription (${reason})`)
    if (refusalPrefix(reason) === 'auth-required') await this.logIn(connection)
    await pause(backoff(subscription.refusals++, 250, 60_000), this.options.signal)
    if (this.connection !== connection || this.subscriptions.get(id) !== subscription) return
    connection.send(subscription.request)
    this.options.onListening?.(connection)
  }
}
