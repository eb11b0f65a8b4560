import NDK from '@nostr-dev-kit/ndk'
import { type SteadyOptions, SteadySocket } from '../net/steady-socket.js'

/**
 * An NDK that talks to `relays` and no others. NDK takes its WebSocket class from the global scope at the moment it
 * connects, so connect to every relay before another is made.
 */
export function createNdk(relays: string[], options: SteadyOptions): NDK {
  class BoundSocket extends SteadySocket {
    constructor(url: string) {
      super(url, options)
    }
  }
  Object.assign(globalThis, { WebSocket: BoundSocket })
  const ndk = new NDK({
    explicitRelayUrls: relays,
    // Both would dial public relays that the operator never named.
    enableOutboxModel: false,
    autoConnectUserRelays: false,
    // The socket has verified every event by the time NDK sees it.
    initialValidationRatio: 0,
    lowestValidationRatio: 0,
  })
  // Nothing here asks which relays had an event, and NDK walks its whole list of 10,000 for each one that it notes.
  ndk.subManager.seenEvent = () => {}
  options.signal.addEventListener('abort', () => {
    for (const subscription of ndk.subManager.subscriptions.values()) subscription.stop()
    for (const relay of ndk.pools.flatMap((pool) => [...pool.relays.values()])) relay.disconnect()
  })
  return ndk
}
