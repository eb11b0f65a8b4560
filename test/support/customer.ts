import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import * as nip04 from 'nostr-tools/nip04'
import * as nip44 from 'nostr-tools/nip44'
import { WebSocket } from 'ws'
import { isGenuine, makeEvent, makeKey } from './events.js'

export const tag = (event, name) => event.tags.find(([key]) => key === name)
export const statusOf = (event) => (event.kind === 7000 ? tag(event, 'status')[1] : 'result')
export const isFinal = (event) => ['result', 'error'].includes(statusOf(event))

export const encrypt = (cipher, key, peer, text) =>
  cipher === 'nip04'
    ? nip04.encrypt(key.secret, peer, text)
    : nip44.encrypt(text, nip44.getConversationKey(key.secret, peer))
export const decrypt = (cipher, key, peer, text) =>
  cipher === 'nip04'
    ? nip04.decrypt(key.secret, peer, text)
    : nip44.decrypt(text, nip44.getConversationKey(key.secret, peer))

/** A job request that is unlike any other. */
export function makeRequest(kind, tags = [], key = makeKey(), fields = {}) {
  return makeEvent({ kind, tags: [...tags, ['nonce', randomBytes(4).toString('hex')]], content: '', ...fields }, key)
}

export function encryptedRequest(kind, tags, key, provider, cipher = 'nip44') {
  return makeRequest(kind, [['p', provider], ['encrypted']], key, {
    content: encrypt(cipher, key, provider, JSON.stringify(tags)),
  })
}

/** A plain socket to a relay that hands every message to `onMessage`. */
export async function openSocket(url, onMessage) {
  const socket = new WebSocket(url)
  socket.on('message', (frame) => onMessage(JSON.parse(String(frame))))
  await once(socket, 'open')
  // The other end may be killed on purpose.
  socket.on('error', () => {})
  return { send: (...message) => socket.send(JSON.stringify(message)), close: () => socket.terminate() }
}

/** A NIP-90 client that shares no code with the product. It hears every reply on one relay. */
export async function connectCustomer(url) {
  const heard = new Map()
  const oks = new Map()
  const waiting = new Set<() => void>()
  let isLive = false
  const socket = await openSocket(url, ([type, first, second, third]) => {
    if (type === 'EOSE') isLive = true
    if (type === 'OK') oks.set(first, { ok: second, message: third })
    if (type === 'EVENT' && isGenuine(second)) heard.set(second.id, second)
    for (const check of waiting) check()
  })
  const until = (find) =>
    new Promise((resolve) => {
      const check = () => {
        const found = find()
        if (found && waiting.delete(check)) resolve(found)
      }
      waiting.add(check)
      check()
    })
  socket.send('REQ', 'replies', { kinds: [...Array.from({ length: 13 }, (_, n) => 6760 + n), 7000] })
  await until(() => isLive)

  const replies = (request) => [...heard.values()].filter((event) => tag(event, 'e')[1] === request.id)
  const reply = (request, status) => until(() => replies(request).find((event) => statusOf(event) === status))
  const final = (request) => until(() => replies(request).find(isFinal))
  const send = (event) => {
    oks.delete(event.id)
    socket.send('EVENT', event)
    return until(() => oks.get(event.id))
  }
  /** The parsed result, or the text of the error. */
  const answer = async (request) => {
    const event = await final(request)
    return event.kind === 7000 ? tag(event, 'status')[2] : JSON.parse(event.content)
  }
  const ask = async (kind, tags, key?) => {
    const request = makeRequest(kind, tags, key)
    await send(request)
    return answer(request)
  }
  return { send, replies, reply, final, answer, ask, close: socket.close }
}

/** A request in clear as the NIP-90 door stores it. */
export const callOf = (request, name) => ({
  id: request.id,
  door: 'nip90',
  name,
  customer: request.pubkey,
  askedAt: request.created_at,
  isPrivate: false,
  standing: 'regular',
  record: request,
})
