// The honest people who use the bot while it is flooded.
import { once } from 'node:events'
import type { NostrEvent } from 'nostr-tools/core'
import { unwrapEvent } from 'nostr-tools/nip17'
import { nprofileEncode } from 'nostr-tools/nip19'
import { WebSocket } from 'ws'
import { within } from '../../../src/runtime/clock.js'
import { correspondent } from '../../../test/support/correspondent.js'
import { isFinal, makeRequest, tag } from '../../../test/support/customer.js'
import { type Key, makeEvents, makeKey } from '../../../test/support/events.js'
import { type Message, startRelay } from '../../../test/support/relay.js'
import { asClient } from './floods.js'
import type { Scene } from './stage.js'

const HONEST_CLIENT = asClient(9999)

export interface Timed {
  ms: number
  /** `result`, `no answer`, or the text of a refusal. */
  got: string
  content?: string
}

/** Sends messages, and resolves to what `read` makes of the first reply that it knows. */
type Ask = (messages: Message[], read: (reply: Message) => Omit<Timed, 'ms'> | false, ms: number) => Promise<Timed>

export async function openLine(url: string): Promise<{ ask: Ask; close(): void }> {
  const socket = new WebSocket(url, { headers: HONEST_CLIENT })
  await once(socket, 'open')
  const listeners = new Set<(reply: Message) => void>()
  socket
    .on('error', () => {})
    .on('message', (frame) => {
      const reply = JSON.parse(String(frame))
      for (const listen of listeners) listen(reply)
    })
  const ask: Ask = async (messages, read, patienceMs) => {
    const sentAt = performance.now()
    let listen = (_: Message): void => {}
    const heard = new Promise<Timed>((resolve) => {
      listen = (reply) => {
        const known = read(reply)
        if (known) resolve({ ...known, ms: performance.now() - sentAt })
      }
    })
    listeners.add(listen)
    for (const message of messages) socket.send(JSON.stringify(message))
    const timed = await within(patienceMs, heard)
    listeners.delete(listen)
    return timed ?? { ms: patienceMs, got: 'no answer' }
  }
  return { ask, close: () => socket.terminate() }
}

export async function askJob(ask: Ask, request: NostrEvent, patienceMs = 30_000): Promise<Timed> {
  const id = request.id.slice(0, 16)
  const read = ([verb, about, event, reason]: Message): Omit<Timed, 'ms'> | false => {
    if (verb === 'OK' && about === request.id && !event) return { got: reason }
    if (verb !== 'EVENT' || about !== id || !isFinal(event)) return false
    return event.kind === 7000 ? { got: tag(event, 'status')[2] } : { got: 'result', content: event.content }
  }
  const filter = { kinds: [request.kind + 1000, 7000], '#e': [request.id] }
  const timed = await ask(
    [
      ['REQ', id, filter],
      ['EVENT', request],
    ],
    read,
    patienceMs,
  )
  await ask([['CLOSE', id]], () => false, 0)
  return timed
}

export type Visitors = Awaited<ReturnType<typeof inviteVisitors>>

export async function inviteVisitors({ bot, home }: Scene) {
  const customers: Key[] = [makeKey(), makeKey()]
  const checked = await startRelay({ host: '127.0.9.1', record: false })
  const notes = makeEvents(50, () => ({ key: customers[1] }))
  const outbox = await startRelay({ host: '127.0.9.2', events: notes, negentropy: 'real', record: false })
  const [own, atHome] = await Promise.all([openLine(bot.relayUrl), openLine(home)])
  const checkTags = [
    ['i', checked.url],
    ['param', 'max_age', '0'],
  ]
  const person = ['i', nprofileEncode({ pubkey: customers[1].pubkey, relays: [outbox.url] })]

  /** On a connection of its own, so that a relay which is full shows. */
  const read = async (message: Message, answer: string): Promise<Timed> => {
    const line = await openLine(bot.relayUrl).catch((error: Error) => error)
    if (line instanceof Error) return { ms: 0, got: line.message }
    const known = ([verb, , reason]: Message) => verb !== 'EVENT' && { got: verb === answer ? 'result' : reason }
    return line.ask([message], known, 25_000).finally(line.close)
  }

  return {
    check: () => askJob(own.ask, makeRequest(5760, checkTags, customers[0])),
    backup: () => askJob(own.ask, makeRequest(5768, [person], customers[1])),
    checkAtHome: () => askJob(atHome.ask, makeRequest(5760, checkTags, customers[0])),
    newcomer: () => askJob(own.ask, makeRequest(5760, checkTags)),
    newcomerAtHome: () => askJob(atHome.ask, makeRequest(5760, checkTags)),
    page: () => read(['REQ', 'page', { kinds: [1], limit: 500 }], 'EOSE'),
    count: () => read(['COUNT', 'count', { kinds: [7] }], 'COUNT'),
    set: () => read(['NEG-OPEN', 'set', { kinds: [7] }, '61'], 'NEG-MSG'),

    async rest(): Promise<Timed> {
      const sentAt = performance.now()
      const { status } = await fetch(`${bot.url}/relays`, { headers: HONEST_CLIENT })
      return { ms: performance.now() - sentAt, got: status === 200 ? 'result' : `HTTP ${status}` }
    },

    message(patienceMs: number): Promise<Timed> {
      const { key, write } = correspondent(bot.pubkey)
      const isAnswer = ([verb, about, wrap]: Message) =>
        verb === 'EVENT' &&
        about === key.pubkey &&
        unwrapEvent(wrap, key.secret).pubkey === bot.pubkey && { got: 'result' }
      const messages: Message[] = [
        ['REQ', key.pubkey, { kinds: [1059], '#p': [key.pubkey] }],
        ['EVENT', write(`check ${checked.url}`)],
      ]
      return atHome.ask(messages, isAnswer, patienceMs)
    },

    async leave(): Promise<void> {
      for (const line of [own, atHome]) line.close()
      await Promise.all([checked.stop(), outbox.stop()])
    },
  }
}
