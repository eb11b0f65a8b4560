// The other processes of the jobs benchmark: a relay, or, given its URL, the least that answers a job on it.
import { finalizeEvent, generateSecretKey, getPublicKey } from 'nostr-tools/pure'
import { Relay, useWebSocketImplementation } from 'nostr-tools/relay'
import { WebSocket } from 'ws'
import { startRelay } from '../../test/support/relay.js'

async function respond(url: string): Promise<string> {
  useWebSocketImplementation(WebSocket)
  const key = generateSecretKey()
  const relay = await Relay.connect(url)
  await new Promise<void>((oneose) =>
    relay.subscribe([{ kinds: [5762], '#p': [getPublicKey(key)] }], {
      oneose,
      onevent(request) {
        const tags = [
          ['request', JSON.stringify(request)],
          ['e', request.id],
          ['p', request.pubkey],
        ]
        const content = JSON.stringify({ monitors: [], total: 0, analytics: [] })
        void relay.publish(finalizeEvent({ kind: 6762, created_at: request.created_at, tags, content }, key))
      },
    }),
  )
  return getPublicKey(key)
}

const [url] = process.argv.slice(2)
process.send?.(url ? await respond(url) : (await startRelay({ verify: false, record: false })).url)
process.on('disconnect', () => process.exit())
