import { hash } from 'node:crypto'
import { once } from 'node:events'
import fc from 'fast-check'
import { expect, onTestFinished, test } from 'vitest'
import { WebSocket, WebSocketServer } from 'ws'
import { inflateInPlace } from '../../src/net/inflate.js'

/** A socket whose peer compresses all that it sends. ws itself has no limit, so any is that of `inflateInPlace`. */
async function pair(maxBytes, serverNoContextTakeover = false) {
  const perMessageDeflate = { threshold: 0, serverNoContextTakeover }
  const server = new WebSocketServer({ host: '127.0.0.1', port: 0, perMessageDeflate })
  await once(server, 'listening')
  const ws = new WebSocket(`ws://127.0.0.1:${server.address().port}`, { maxPayload: 0 })
  ws.on('open', () => inflateInPlace(ws, maxBytes))
  const [[peer, { socket }]] = await Promise.all([once(server, 'connection'), once(ws, 'open')])
  onTestFinished(() => {
    ws.terminate()
    peer.terminate()
    server.close()
  })
  return { ws, peer, socket }
}

const NOISE = Array.from({ length: 1200 }, (_, at) => hash('sha256', `${at}`)).join('')

test.each([false, true])('messages come whole, in any fragments (each compressed alone: %s)', async (isAlone) => {
  const { ws, peer } = await pair(2 ** 20, isAlone)
  // Pieces of one text, so that they refer to earlier messages at every distance.
  const length = fc.oneof(fc.nat(20), fc.nat(3000), fc.nat(70_000))
  const piece = fc.tuple(fc.nat(40_000), length).map(([at, bytes]) => NOISE.slice(at, at + bytes))
  const messages = fc.sample(fc.array(piece, { minLength: 1, maxLength: 3 }), { seed: 1, numRuns: 300 })
  const heard = []
  ws.on('message', (message) => heard.push(hash('sha256', message)))
  for (const pieces of messages)
    for (const [at, text] of pieces.entries()) peer.send(text, { fin: at === pieces.length - 1 })
  peer.close()
  await once(ws, 'close')
  expect(heard).toEqual(messages.map((pieces) => hash('sha256', pieces.join(''))))
})

test('a message stops inflating at the limit, also when it comes in fragments', async () => {
  const { ws, peer } = await pair(100_000)
  peer.send('x'.repeat(100_000))
  expect((await once(ws, 'message'))[0]).toHaveLength(100_000)
  for (const fin of [false, true]) peer.send('x'.repeat(60_000), { fin })
  expect((await once(ws, 'error'))[0].code).toBe('ERR_BUFFER_TOO_LARGE')
})

test('a frame that is not deflate is an error of the socket', async () => {
  const { ws, socket } = await pair(1000)
  socket.write(Buffer.from([0xc1, 2, 0xff, 0xff]))
  expect((await once(ws, 'error'))[0].code).toBe('Z_DATA_ERROR')
})
