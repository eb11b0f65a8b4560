import { decrypt, encrypt, openSocket } from './customer.js'
import { makeEvent, makeKey } from './events.js'
import { startRelay } from './relay.js'

export interface BunkerOptions {
  /** As nsec.app: no answer to a spent secret, to a client that it does not know, or to a method that it lacks. */
  ignores?: boolean
  /** As Amber: answers `switch_relays` with a second relay, and soon listens only there. */
  moves?: boolean
  /** Named in its URL ahead of its own relay. */
  otherRelay?: string
  /** It answers one request after another, each after this long. */
  signMs?: number
  /** Called for each `sign_event`: an error to refuse it with, or `lose` for no answer. */
  refuse?(template): string | undefined
  /** Answers `connect` with its secret, and only after an `auth_url`. */
  asksApproval?: boolean
}

/** A NIP-46 signer for `user`, on a relay of its own. Its secret admits one client. */
export async function startBunker(user, options: BunkerOptions = {}) {
  const key = makeKey()
  const [relay, movedTo] = await Promise.all([startRelay({}), options.moves ? startRelay({}) : undefined])
  const secret = 'only-once-secret'
  const requests = []
  let client: string | undefined
  let queue = Promise.resolve()
  let home = relay
  const methods = {
    connect: () => (options.asksApproval ? secret : 'ack'),
    get_public_key: () => user.pubkey,
    switch_relays: options.ignores ? undefined : () => JSON.stringify(movedTo ? [movedTo.url] : null),
    sign_event([json]) {
      const refusal = options.refuse?.(JSON.parse(json))
      if (refusal) throw new Error(refusal)
      return JSON.stringify(makeEvent(JSON.parse(json), user))
    },
    nip44_encrypt: ([peer, text]) => encrypt('nip44', user, peer, text),
    nip44_decrypt: ([peer, text]) => decrypt('nip44', user, peer, text),
  }
  const answer = (method, params, from) => {
    const isPairing = method === 'connect' && params[1] === secret && client === undefined
    if (isPairing) client = from
    if (options.ignores && (from !== client || !methods[method] || (method === 'connect' && !isPairing))) return
    if (from !== client) return { result: '', error: `unknown client: ${params}` }
    try {
      return { result: methods[method](params) }
    } catch (error) {
      return error.message === 'lose' ? undefined : { error: error.message }
    }
  }
  async function listen() {
    const here = home
    const socket = await openSocket(here.url, ([type, , event]) => {
      if (type !== 'EVENT' || here !== home) return
      const { id, method, params } = JSON.parse(decrypt('nip44', key, event.pubkey, event.content))
      requests.push({ method, params })
      const reply = (body) => {
        const content = encrypt('nip44', key, event.pubkey, JSON.stringify({ id, ...body }))
        socket.send('EVENT', makeEvent({ kind: 24133, tags: [['p', event.pubkey]], content }, key))
      }
      queue = queue.then(async () => {
        if (options.signMs) await new Promise((resolve) => setTimeout(resolve, options.signMs))
        if (method === 'connect' && options.asksApproval)
          reply({ result: 'auth_url', error: 'https://signer.example/ok' })
        const body = answer(method, params, event.pubkey)
        if (body) reply(body)
        if (method !== 'switch_relays' || !movedTo || home === movedTo) return
        home = movedTo
        setTimeout(listen, 200)
      })
    })
    socket.send('REQ', 'requests', { kinds: [24133], '#p': [key.pubkey] })
  }
  await listen()
  const relays = [options.otherRelay ?? [], relay.url].flat().map((url) => ['relay', url])
  return {
    url: `bunker://${key.pubkey}?${new URLSearchParams([...relays, ['secret', secret]])}`,
    pubkey: key.pubkey,
    relay,
    requests,
    listen,
    stop: () => Promise.all([relay.stop(), movedTo?.stop()]),
  }
}
