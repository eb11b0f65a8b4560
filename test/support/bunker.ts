import { decrypt, encrypt, openSocket } from './customer.js'
import { makeEvent, makeKey } from './events.js'
import { startRelay } from './relay.js'

/** A NIP-46 signer for `user`, on a relay of its own. Its secret admits one client. */
export async function startBunker(user) {
  const key = makeKey()
  const relay = await startRelay({})
  const secret = 'only-once-secret'
  let client: string | undefined
  const methods = {
    connect([, given], from) {
      if (given === secret) client ??= from
      return 'ack'
    },
    get_public_key: () => user.pubkey,
    switch_relays: () => 'null',
    sign_event: ([json]) => JSON.stringify(makeEvent(JSON.parse(json), user)),
    nip44_encrypt: ([peer, text]) => encrypt('nip44', user, peer, text),
    nip44_decrypt: ([peer, text]) => decrypt('nip44', user, peer, text),
  }
  const answer = (method, params, from) => {
    try {
      const result = methods[method](params, from)
      return from === client ? { result } : { error: `unknown client: ${params}` }
    } catch (error) {
      return { error: error.message }
    }
  }
  async function listen() {
    const socket = await openSocket(relay.url, ([type, , event]) => {
      if (type !== 'EVENT') return
      const { id, method, params } = JSON.parse(decrypt('nip44', key, event.pubkey, event.content))
      const content = encrypt(
        'nip44',
        key,
        event.pubkey,
        JSON.stringify({ id, ...answer(method, params, event.pubkey) }),
      )
      socket.send('EVENT', makeEvent({ kind: 24133, tags: [['p', event.pubkey]], content }, key))
    })
    socket.send('REQ', 'requests', { kinds: [24133], '#p': [key.pubkey] })
  }
  await listen()
  return { url: `bunker://${key.pubkey}?${new URLSearchParams({ relay: relay.url, secret })}`, relay, listen }
}
