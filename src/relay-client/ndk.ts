import NDK, { normalizeRelayUrl as ndkSpelling } from '@nostr-dev-kit/ndk'
import type { NostrEvent } from '../nostr/event.js'
import { sharedController, withSignal } from '../runtime/signals.js'
import type { Query } from './lists.js'
import type { Relay } from './relay.js'

type Listener = (event: { data: string }) => void

/**
 * The WebSocket that NDK is given. To NDK it opens once and never closes; beneath is the relay client. Left to itself
 * NDK 3 adds a slash to URLs, gives up on a relay after three similar drops, ignores CLOSED, checks only some
 * signatures, and lets a forged copy hide the real event.
 */
class NdkSocket {
  static readonly CONNECTING = 0
  static readonly OPEN = 1

  readyState: number = NdkSocket.CONNECTING
  onopen?: () => void
  onmessage?: Listener
  private readonly subscriptions = new Map<string, AbortController>()
  private readonly listeners = new Set<Listener>()

  constructor(private readonly relay: Relay) {
    queueMicrotask(() => {
      this.readyState = NdkSocket.OPEN
      this.onopen?.()
    })
  }

  send(text: string): void {
    const [type, subject, ...filters]: [string, string & NostrEvent, ...Query[]] = JSON.parse(text)
    // NDK tests a quiet socket with a request, and would drop this one if the relay happened to be away.
    if (type === 'REQ' && subject.startsWith('probe-')) return void setImmediate(() => this.pass(['EOSE', subject]))
    if (type === 'REQ' || type === 'CLOSE') this.subscriptions.get(subject)?.abort()
    if (type === 'REQ') void this.follow(subject, filters)
    if (type === 'EVENT') void this.publish(subject)
  }

  close(): void {
    for (const subscription of this.subscriptions.values()) subscription.abort()
    this.relay.close()
  }

  addEventListener(_type: 'message', listener: Listener): void {
    this.listeners.add(listener)
  }

  removeEventListener(_type: 'message', listener: Listener): void {
    this.listeners.delete(listener)
  }

  private async follow(id: string, filters: Query[]): Promise<void> {
    const ending = sharedController()
    this.subscriptions.set(id, ending)
    const follower = this.relay.follower({
      filters,
      take: (events) => events.map((event) => this.pass(['EVENT', id, event])),
      onChange: () => follower.subscription.isListening && this.pass(['EOSE', id]),
    })
    await withSignal({ parents: [ending.signal, this.relay.session.options.signal] }, (signal) => follower.run(signal))
    if (this.subscriptions.get(id) === ending) this.subscriptions.delete(id)
  }

  private async publish(event: NostrEvent): Promise<void> {
    const { outcome, reason } = await this.relay.writer.publish(event, { patienceMs: 10_000 })
    this.pass(['OK', event.id, outcome === 'accepted' || outcome === 'duplicate', reason])
  }

  private pass(message: unknown[]): void {
    const event = { data: JSON.stringify(message) }
    for (const listener of [this.onmessage, ...this.listeners]) listener?.(event)
  }
}

/**
 * An NDK whose sockets come from `open`, which is given a URL as it is in `written`. NDK takes its WebSocket class from
 * the global scope at the moment it connects, so a process can have only one.
 */
export function createNdk(written: string[], open: (url: string) => Relay, signal: AbortSignal): NDK {
  class BoundSocket extends NdkSocket {
    constructor(url: string) {
      super(open(written.find((each) => ndkSpelling(each) === url) ?? url))
    }
  }
  Object.assign(globalThis, { WebSocket: BoundSocket })
  const ndk = new NDK({
    // Both would dial public relays that the operator never named.
    enableOutboxModel: false,
    autoConnectUserRelays: false,
    // The socket has verified every event by the time NDK sees it.
    initialValidationRatio: 0,
    lowestValidationRatio: 0,
  })
  // Nothing here asks which relays had an event, and NDK walks its whole list of 10,000 for each one that it notes.
  ndk.subManager.seenEvent = () => {}
  signal.addEventListener('abort', () => {
    for (const subscription of ndk.subManager.subscriptions.values()) subscription.stop()
    for (const relay of ndk.pools.flatMap((pool) => [...pool.relays.values()])) relay.disconnect()
  })
  return ndk
}
