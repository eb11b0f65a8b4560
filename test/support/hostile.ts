import { once } from 'node:events'
import type { ServerResponse } from 'node:http'
import { connect } from 'node:net'
import { gzipSync } from 'node:zlib'
import { WebSocket } from 'ws'
import { pause, within } from '../../src/runtime/clock.js'
import type { Message, Peer, RelayOptions } from './relay.js'

const nested = (depth: number) => '['.repeat(depth) + ']'.repeat(depth)

const document = (answer: (response: ServerResponse) => unknown): RelayOptions => ({
  onRequest(_, response) {
    answer(response)
    return true
  },
})

const onRead = (answer: (id: string, peer: Peer) => unknown): RelayOptions => ({
  intercept([verb, id]: Message, peer) {
    if (verb === 'REQ') answer(id, peer)
    return verb === 'REQ'
  },
})

async function pour(response: ServerResponse, chunk: string | Buffer, everyMs: number) {
  while (!response.destroyed) {
    if (!response.writableNeedDrain) response.write(chunk)
    await pause(everyMs)
  }
}

/** Ways for a relay to waste a visitor's memory or time. Each goes on for as long as the visitor stays. */
export const HOSTILE_RELAYS: Record<string, RelayOptions> = {
  'endless document': document((response) => pour(response, ' '.repeat(2 ** 20), 1)),
  'dripping document': document((response) => pour(response, ' ', 100)),
  'compression bomb': document((response) =>
    pour(response.writeHead(200, { 'content-encoding': 'gzip' }), gzipSync(Buffer.alloc(2 ** 24, ' ')), 1),
  ),
  'nested document': { nip11: `{"name":"deep","limitation":${nested(20_000)}}` },
  'redirect loop': document((response) => response.writeHead(302, { location: '/again' }).end()),
  'huge frame': onRead((_, { socket }) => socket.send(Buffer.alloc(2 ** 24, ' '), { binary: false })),
  'nested frame': onRead((id, { socket }) => socket.send(`["EVENT",${JSON.stringify(id)},${nested(200_000)}]`)),
  'endless frames': onRead(async (id, { socket }) => {
    const frame = JSON.stringify(['EVENT', id, { content: 'x'.repeat(30_000) }])
    for (; socket.readyState === WebSocket.OPEN; await pause(10)) {
      for (let sent = 0; sent < 10 && socket.bufferedAmount < 2 ** 20; sent++) socket.send(frame)
    }
  }),
}

/** For `ms`, on a bot's own port: a flood, frames too deep and too large, slow readers and requests that never end. */
export async function abusePort(port: number, ms: number) {
  const open = async () => {
    const socket = new WebSocket(`ws://127.0.0.1:${port}`).on('error', () => {})
    await once(socket, 'open')
    return socket
  }
  const [flooder, oversized, ...idlers] = await Promise.all(Array.from({ length: 8 }, open))
  const refusals = new Set<string>()
  flooder.on('message', (data) => refusals.add(/rate-limited|invalid/.exec(String(data))?.[0]))
  flooder.send(`["REQ","deep",${nested(100_000)}]`)
  for (let sent = 0; sent < 30_000; sent++) flooder.send('["CLOSE","nothing"]')
  oversized.send('x'.repeat(2 ** 22))
  const closing = once(oversized, 'close').then(([code]) => code)

  const costly = Array.from({ length: 20 }, (_, index) => ({ limit: 5000, since: index }))
  for (const socket of idlers) {
    socket.pause()
    for (let id = 0; id < 20; id++) socket.send(JSON.stringify(['REQ', `all ${id}`, ...costly]))
  }
  const drippers = Array.from({ length: 100 }, () => connect(port, '127.0.0.1').on('error', () => {}))
  for (const socket of drippers) socket.write('GET /relays HTTP/1.1\r\nHost: ')

  await pause(ms)
  const oversizedCloseCode = await within(30_000, closing)
  for (const socket of [flooder, oversized, ...idlers]) socket.terminate()
  for (const socket of drippers) socket.destroy()
  return { refusals, oversizedCloseCode }
}
