import { expect, test } from 'vitest'
import { checkBatch } from '../../src/verifier/event-batch.js'
import { forge, makeEvents } from '../support/events.js'

function check(events) {
  const texts = events.map((event) => Buffer.from(JSON.stringify(event)))
  const lengths = texts.map((text) => text.length)
  return checkBatch({ bytes: Buffer.concat(texts), lengths, held: new Uint8Array() })
}

test('one forgery in a large batch costs no other event', () => {
  const genuine = makeEvents(300)
  const { fresh, freshIds, rejections } = check(genuine.with(200, forge(genuine[200])))
  const others = genuine.toSpliced(200, 1).map(({ id }) => id)
  expect(rejections).toMatchObject([{ index: 200, cause: 'signature' }])
  expect(freshIds).toEqual(others)
  expect(fresh.ids.match(/[0-9a-f]{64}/g)).toEqual(others)
})

test('two wrong signatures that cancel out do not pass as a batch', () => {
  const shifted = (event, by) => ({
    ...event,
    sig: event.sig.slice(0, 64) + (BigInt(`0x${event.sig.slice(64)}`) + by).toString(16).padStart(64, '0'),
  })
  const [a, b, c] = makeEvents(3)
  expect(check([a, shifted(b, 1n), shifted(c, -1n)]).freshIds).toEqual([a.id])
})
