import { expect, onTestFinished, test } from 'vitest'
import { RelayConnection } from '../../src/net/relay-connection.js'
import { localSigner } from '../../src/nostr/local-signer.js'
import { makeEvent, makeEvents } from '../support/events.js'
import { forTest, testDialer } from '../support/network.js'
import { startRelay } from '../support/relay.js'

async function connect(behaviour = {}, options = {}) {
  const relay = await forTest(startRelay(behaviour))
  const connection = await RelayConnection.open(testDialer(), relay.url, {
    trusted: false,
    timeoutMs: 30_000,
    ...options,
  })
  onTestFinished(() => connection.close())
  return { relay, connection }
}

test('it logs in with a challenge that came before anyone listened, and publishes', async () => {
  const { connection } = await connect({ auth: 'write' })
  const event = makeEvent()
  expect(await connection.publish(event, {})).toEqual({ accepted: false, reason: 'auth-required: log in first' })
  expect(await connection.authenticate(localSigner(Buffer.alloc(32, 1)), {})).toMatchObject({ accepted: true })
  expect(await connection.publish(event, {})).toMatchObject({ accepted: true })
})

test('no OK is not a refusal, whether time runs out or the connection does', async () => {
  const { relay, connection } = await connect({ write: 'silent' })
  expect(await connection.publish(makeEvent(), { timeoutMs: 50 })).toMatchObject({ accepted: null })
  const waiting = connection.publish(makeEvent(), {})
  relay.dropConnections()
  expect(await waiting).toEqual({ accepted: null, reason: await connection.closed })
})

test('events come as raw frames, in order with the rest, however they are spaced', async () => {
  const rewrite = (message) => ['garbage', JSON.stringify(message, null, 1)]
  const { connection } = await connect({ events: makeEvents(2), rewrite })
  const heard = []
  connection.onEventFrame = (frame) => heard.push(JSON.parse(frame)[0].toLowerCase())
  connection.onMessage = (message) => heard.push(message.type)
  connection.send(['REQ', 's', {}])
  await expect.poll(() => heard).toEqual(['event', 'event', 'EOSE'])
})

test.each([false, true])('a frame over the cap ends the connection, and says so (compressed: %s)', async (compress) => {
  const events = [makeEvent({ content: 'x'.repeat(2000) })]
  const { connection } = await connect({ events, compress }, { maxFrameBytes: 1000, compress })
  connection.send(['REQ', 's', {}])
  expect(await connection.closed).toBe('the relay sent a message larger than 1000 bytes')
})

test('a half-open socket is found out, but a paused one is left alone', async () => {
  const paused = await connect({}, { pingMs: 50 })
  paused.connection.pause()
  const { relay, connection } = await connect({}, { pingMs: 200 })
  relay.silenceConnections()
  expect(await connection.closed).toBe('the relay stopped answering pings')
  expect(paused.connection.closeReason).toBeUndefined()
})
