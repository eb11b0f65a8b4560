import { once } from 'node:events'
import { expect, onTestFinished, test } from 'vitest'
import { Receiver, WebSocket } from 'ws'
import { textFrames } from '../../../src/services/relay/frames.js'
import { makeEvent } from '../../support/events.js'
import { ownRelay } from './own-relay.js'

test('frames of each size of header are read back by ws', () => {
  const messages = [0, 1, 125, 126, 65_535, 65_536].flatMap((bytes) => ['a'.repeat(bytes), 'é'.repeat(bytes >> 1)])
  const read = []
  const receiver = new Receiver({ allowSynchronousEvents: true }).on('message', (data) => read.push(String(data)))
  receiver.write(textFrames(messages))
  expect(read).toEqual(messages)
})

test('a client without compression gets any text as it was signed', async () => {
  const { url, archive } = await ownRelay()
  const texts = ['plain', 'a "b", \\ \n\t\u0001\u007f \u2028 🤙', 'null\0', 'lone \ud800', 'x'.repeat(70_000)]
  const events = texts.map((content, index) =>
    makeEvent({ content, created_at: 100 - index, tags: [['x', content, ', ']] }),
  )
  await archive(events)
  const ws = new WebSocket(url, { perMessageDeflate: false })
  onTestFinished(() => ws.terminate())
  const heard = []
  await once(
    ws.on('message', (data) => heard.push(JSON.parse(String(data)))),
    'open',
  )
  ws.send('["REQ","é\\"",{}]')
  await expect.poll(() => heard).toEqual([...events.map((event) => ['EVENT', 'é"', event]), ['EOSE', 'é"', ['finish']]])
})
