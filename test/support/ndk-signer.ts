import NDK, { NDKNip46Backend, NDKPrivateKeySigner } from '@nostr-dev-kit/ndk'
import { onTestFinished } from 'vitest'
import { WebSocket } from 'ws'

/** A signer app for `key` on one relay, made of NDK's NIP-46 backend: neither the page nor its library has a part in it. */
export async function ndkSigner(key, relay: string) {
  globalThis.WebSocket ??= WebSocket
  const ndk = new NDK({ explicitRelayUrls: [relay], enableOutboxModel: false, autoConnectUserRelays: false })
  const asked: string[] = []
  const permit = async ({ method, params }) => asked.push(method === 'sign_event' ? `sign ${params.kind}` : method) > 0
  const backend = new NDKNip46Backend(ndk, new NDKPrivateKeySigner(key.secret), permit)
  onTestFinished(() => {
    for (const pool of ndk.pools) for (const each of pool.relays.values()) each.disconnect()
  })
  await ndk.connect()
  await backend.start()
  return {
    asked,
    bunkerUrl: `bunker://${key.pubkey}?${new URLSearchParams({ relay })}`,
    /** What an app does with a `nostrconnect://` link. */
    async open(link: string) {
      const { host: client, searchParams } = new URL(link)
      await backend.rpc.sendResponse('pairing', client, searchParams.get('secret'))
    },
  }
}
