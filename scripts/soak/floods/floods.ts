// What strangers can do within the rules. Each flood is bounded, and goes only to the bot that the soak has started.
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { get } from 'node:http'
import type { AddressInfo } from 'node:net'
import type { NostrEvent } from 'nostr-tools/core'
import { nprofileEncode } from 'nostr-tools/nip19'
import { WebSocket, WebSocketServer } from 'ws'
import { chunks } from '../../../src/runtime/chunks.js'
import { pause } from '../../../src/runtime/clock.js'
import { makeRequest } from '../../../test/support/customer.js'
import { makeEvent, makeEvents, makeKey } from '../../../test/support/events.js'
import { startRelay } from '../../../test/support/relay.js'

export interface Target {
  /** The bot's. */
  url: string
  relayUrl: string
  pubkey: string
  home: string
  scale: number
}

/** What a flood saw of its own effect. */
export interface Facts {
  /** At the host that it named for replies. */
  victim?: { bytes: number; copies: number }
}

/** It is made ready first, so that its signing takes no time from the bot. */
type Flood = (target: Target) => Promise<{ start(): Promise<unknown>; facts?(): Facts }>

const NDJSON = ['output', 'application/x-ndjson']
const times = <T>(count: number, make: (index: number) => T): T[] =>
  Array.from({ length: Math.ceil(count) }, (_, index) => make(index))

/** The bot takes this header from loopback, as from a proxy. Nothing is dialled by it. */
export const asClient = (number: number): Record<string, string> => ({
  'X-Forwarded-For': `127.77.${number >> 8}.${number & 255}`,
})

/** Undefined if the relay refuses the connection. */
async function connect(url: string, client: number): Promise<WebSocket | undefined> {
  const socket = new WebSocket(url, { headers: asClient(client), perMessageDeflate: false })
  // The bot may drop it at any time, which is what is being tried.
  socket.on('error', () => {})
  return once(socket, 'open').then(
    () => socket,
    () => undefined,
  )
}

async function send(url: string, events: NostrEvent[], connections = 1): Promise<void> {
  const parts = chunks(events, Math.ceil(events.length / connections))
  const sockets = await Promise.all(parts.map((_, index) => connect(url, 1000 + index)))
  for (const [index, part] of parts.entries()) {
    for (const event of part) sockets[index]?.send(JSON.stringify(['EVENT', event]))
  }
}

/** As an input of `backup`: someone with 4 MB of notes, on a relay of their own. */
async function largePerson(host: string): Promise<string[]> {
  const key = makeKey()
  const events = makeEvents(200, () => ({ key, content: randomBytes(15_000).toString('base64') }))
  const { url } = await startRelay({ host, events, negentropy: 'real', record: false })
  return ['i', nprofileEncode({ pubkey: key.pubkey, relays: [url] })]
}

async function listen(host: string, onConnection: (socket: WebSocket) => void): Promise<string> {
  const server = new WebSocketServer({ host, port: 0 })
  server.on('connection', (socket) => onConnection(socket.on('error', () => {})))
  await once(server, 'listening')
  return `ws://${host}:${(server.address() as AddressInfo).port}`
}

const chunksFlood: Flood = async ({ relayUrl }) => {
  const [person, key] = [await largePerson('127.0.7.1'), makeKey()]
  const requests = times(40, (index) => makeRequest(5768, [person, NDJSON], index < 20 ? key : makeKey()))
  return { start: () => send(relayUrl, requests) }
}

const namedHost: Flood = async ({ relayUrl }) => {
  const seen = new Map<string, number>()
  let bytes = 0
  const victim = await listen('127.0.7.3', (socket) =>
    socket.on('message', (frame: Buffer) => {
      bytes += frame.length
      const [verb, event] = JSON.parse(String(frame))
      if (verb !== 'EVENT') return
      seen.set(event.id, (seen.get(event.id) ?? 0) + 1)
      socket.send(JSON.stringify(['OK', event.id, true, '']))
    }),
  )
  const tags = [await largePerson('127.0.7.2'), NDJSON, ['relays', ...times(5, (path) => `${victim}/${path}`)]]
  const key = makeKey()
  const requests = times(20, (index) => makeRequest(5768, tags, index < 8 ? key : makeKey()))
  return {
    start: () => send(relayUrl, requests),
    facts: () => ({ victim: { bytes, copies: Math.max(0, ...seen.values()) } }),
  }
}

const slowSyncs: Flood = async ({ relayUrl, scale }) => {
  const drip = (socket: WebSocket): unknown =>
    socket.on('message', (frame) => {
      const [verb, id] = JSON.parse(String(frame))
      if (verb === 'NEG-OPEN') socket.send(JSON.stringify(['NEG-ERR', id, 'blocked: not offered']))
      if (verb !== 'REQ') return
      const one = (): void => socket.send(JSON.stringify(['EVENT', id, makeEvent({ created_at: 1_700_000_000 })]))
      const timer = setInterval(one, 10_000)
      socket.once('close', () => clearInterval(timer))
      one()
    })
  const urls = await Promise.all(times(32, (index) => listen(`127.0.8.${index + 1}`, drip)))
  const keys = [makeKey(), makeKey()]
  const requests = times(8 + 510 * scale, (index) => {
    const tags = [
      ['i', urls[index % urls.length]],
      ['param', 'since', '0'],
    ]
    return makeRequest(5761, tags, index < 8 ? keys[index % 2] : makeKey())
  })
  return { start: () => send(relayUrl, requests) }
}

const freshKeys: Flood = async ({ relayUrl, home, scale }) => {
  const { url } = await startRelay({ host: '127.0.7.4', record: false })
  const requests = times(5000 * scale, (index) => (index % 4 ? makeRequest(5762) : makeRequest(5760, [['i', url]])))
  const half = requests.length / 2
  return { start: () => Promise.all([send(relayUrl, requests.slice(0, half), 10), send(home, requests.slice(half))]) }
}

/** The soak's own message is sent early in this burst. */
const junkWraps: Flood = async ({ home, pubkey, scale }) => {
  const content = (): string => Buffer.concat([Buffer.of(2), randomBytes(834)]).toString('base64')
  const wraps = times(6500 * scale, () =>
    makeEvent({ kind: 1059, tags: [['p', pubkey]], content: content() }, makeKey()),
  )
  return { start: () => send(home, wraps) }
}

const unreadPages =
  (clients: number): Flood =>
  async ({ relayUrl, scale }) => {
    const ask = async (client: number): Promise<void> => {
      for (let count = 0; count < 100 * scale; count++) {
        const socket = await connect(relayUrl, client)
        if (!socket) return
        socket.pause()
        socket.send(JSON.stringify(['REQ', 'all', { kinds: [1], limit: 5000 }, { kinds: [7], limit: 5000 }]))
      }
    }
    return { start: () => Promise.all(times(clients, ask)) }
  }

const costlyCounts: Flood = async ({ relayUrl }) => {
  const count = JSON.stringify(['COUNT', 'all', ...times(20, (since) => ({ since }))])
  const repeat = async (): Promise<void> => {
    const socket = await connect(relayUrl, 2000)
    let left = 200
    socket?.on('message', () => left-- > 0 && void pause(100).then(() => socket.send(count))).send(count)
  }
  return { start: () => Promise.all([repeat(), repeat()]) }
}

const slowDownloads: Flood = async ({ url }) => {
  const download = (index: number): unknown =>
    get(`${url}/archive/events?filter={}`, { headers: asClient(3000 + (index % 10)) }, (response) =>
      response.pause().on('error', () => {}),
    ).on('error', () => {})
  return { start: async () => times(300, download) }
}

export const FLOODS = {
  chunks: chunksFlood,
  'named-host': namedHost,
  'slow-syncs': slowSyncs,
  'fresh-keys': freshKeys,
  'junk-wraps': junkWraps,
  'unread-pages': unreadPages(10),
  'unread-pages-tenfold': unreadPages(100),
  'costly-counts': costlyCounts,
  'slow-downloads': slowDownloads,
}

export type FloodName = keyof typeof FLOODS
