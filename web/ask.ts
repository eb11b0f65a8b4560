import { finalizeEvent, generateSecretKey, type NostrEvent, verifyEvent } from 'nostr-tools/pure'
import type { Check } from '../src/shapes/check.js'
import { now } from './format.js'
import { ownRelayUrl } from './server.js'

const CHECK_RELAY = 5760
const RESULT = CHECK_RELAY + 1000
const FEEDBACK = 7000
/** Above the longest time-out of a check over Tor. */
const WAIT_SECONDS = 150

// One key for the visit, so that the limit for each customer applies to this page as to any other client.
const secret = generateSecretKey()

export interface Answer {
  check: Check
  /** Signed by the bot, and about our request. */
  event: NostrEvent
}

function isReply(event: NostrEvent, request: NostrEvent, bot: string): boolean {
  return event.pubkey === bot && event.tags.find(([name]) => name === 'e')?.[1] === request.id && verifyEvent(event)
}

/** The answer, or undefined while there is none yet. Throws the bot's reason for a refusal. */
function readReply(event: NostrEvent, onProgress: (words: string) => void): Answer | undefined {
  if (event.kind === RESULT) return { check: JSON.parse(event.content).relays[0], event }
  const [, status, info] = event.tags.find(([name]) => name === 'status') ?? []
  if (status === 'error') throw new Error(info)
  if (status === 'payment-required') throw new Error('this bot charges for checks; ask from a client that can pay')
  onProgress('The bot is checking…')
  return undefined
}

/** Sends a NIP-90 `check-relay` job to the bot's own relay. Nothing that the `bot` did not sign is believed. */
export function askForCheck(url: string, bot: string, onProgress: (words: string) => void): Promise<Answer> {
  const createdAt = Math.floor(now())
  const tags = [
    ['i', url, 'url'],
    ['param', 'max_age', '0'],
    ['p', bot],
    // Asking twice within a second would otherwise be one request.
    ['nonce', String(Math.random()).slice(2)],
  ]
  const request = finalizeEvent({ kind: CHECK_RELAY, created_at: createdAt, content: '', tags }, secret)
  const socket = new WebSocket(ownRelayUrl())
  let timer: ReturnType<typeof setTimeout>
  const answer = new Promise<Answer>((resolve, reject) => {
    timer = setTimeout(() => reject(new Error(`no signed answer came within ${WAIT_SECONDS} s`)), WAIT_SECONDS * 1000)
    socket.addEventListener('close', () => reject(new Error("the bot's relay cannot be reached")))
    socket.addEventListener('open', () => {
      socket.send(JSON.stringify(['REQ', 'answer', { kinds: [RESULT, FEEDBACK], '#e': [request.id] }]))
      socket.send(JSON.stringify(['EVENT', request]))
    })
    socket.addEventListener('message', ({ data }) => {
      try {
        const [type, , value, reason] = JSON.parse(data)
        if (type === 'CLOSED' || (type === 'OK' && !value)) throw new Error(type === 'OK' ? reason : value)
        if (type !== 'EVENT') return
        if (!isReply(value, request, bot)) return onProgress('A reply that the bot did not sign was ignored…')
        const read = readReply(value, onProgress)
        if (read) resolve(read)
      } catch (error) {
        reject(error)
      }
    })
  })
  return answer.finally(() => {
    clearTimeout(timer)
    socket.close()
  })
}
