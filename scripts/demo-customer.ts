// A customer written with NDK and nothing of ours, as an app's developer would write one.
import NDK, { NDKDVMRequest, NDKPrivateKeySigner, type NDKRawEvent, NDKRelaySet } from '@nostr-dev-kit/ndk'
import { WebSocket } from 'ws'

const PATIENCE_MS = 60_000

// NDK needs one in the global scope, and Node 20 has none.
Object.assign(globalThis, { WebSocket })

/** Sends a NIP-90 request under a new key, and waits for its result. */
export async function askWithNdk(
  relayUrl: string,
  kind: number,
  tags: string[][],
): Promise<{ request: NDKRawEvent; result: NDKRawEvent }> {
  const ndk = new NDK({
    explicitRelayUrls: [relayUrl],
    // Either would have it dial public relays.
    enableOutboxModel: false,
    autoConnectUserRelays: false,
    signer: NDKPrivateKeySigner.generate(),
  })
  await ndk.connect(PATIENCE_MS)
  const request = Object.assign(new NDKDVMRequest(ndk), { kind, tags })
  await request.sign()
  const result = new Promise<NDKRawEvent>((resolve, reject) => {
    setTimeout(() => reject(new Error(`no result came for kind ${kind}`)), PATIENCE_MS).unref()
    ndk.subscribe(
      { kinds: [kind + 1000], '#e': [request.id] },
      { groupable: false, onEvent: (event) => resolve(event.rawEvent()) },
    )
  })
  await request.publish(NDKRelaySet.fromRelayUrls([relayUrl], ndk), PATIENCE_MS)
  return { request: request.rawEvent(), result: await result }
}
