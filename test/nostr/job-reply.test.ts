import fc from 'fast-check'
import { expect, test } from 'vitest'
import { fitsInEvent, MAX_REQUEST_BYTES, resultDraft } from '../../src/nostr/job-reply.js'
import { orderTags, parseHiddenTags, readOrder } from '../../src/nostr/job-request.js'
import { decodeChunk, MAX_CHUNKS, packChunks } from '../../src/shapes/event-chunks.js'
import { encrypt, makeRequest } from '../support/customer.js'
import { makeEvent, makeKey } from '../support/events.js'

const key = makeKey('provider')
const unit = fc.constantFrom('a', '"', '\\', 'é', '😀', '\u0001')

test('the most content that is said to fit makes an event just under 64 KiB', () => {
  const property = fc.property(
    fc.constantFrom(undefined, 'nip04', 'nip44'),
    unit,
    fc.nat(1500),
    (cipher, char, inputLength) => {
      const request = makeRequest(5760, [['i', char.repeat(inputLength)]])
      let [fits, tooLong] = [1, 70_000]
      while (tooLong - fits > 1) {
        const length = (fits + tooLong) >> 1
        if (fitsInEvent(resultDraft(request, char.repeat(length)), cipher)) fits = length
        else tooLong = length
      }
      const draft = resultDraft(request, char.repeat(fits))
      const content = cipher ? encrypt(cipher, key, request.pubkey, draft.content) : draft.content
      const size = Buffer.byteLength(JSON.stringify(['EVENT', 's'.repeat(64), makeEvent({ ...draft, content }, key)]))
      expect(size).toBeLessThanOrEqual(65_536)
      // NIP-44 pads in steps of 8 KiB.
      expect(size).toBeGreaterThan(cipher === 'nip44' ? 54_000 : 65_000)
    },
  )
  fc.assert(property, { seed: 90, numRuns: 30 })
})

test('the largest request, with the worst escaping, leaves room for a result', () => {
  const request = makeRequest(5760, [['i', '"'.repeat((MAX_REQUEST_BYTES - 400) / 2)]])
  expect(fitsInEvent(resultDraft(request, 'x'.repeat(15_000)), undefined)).toBe(true)
})

test('chunks hold every line once, in order, and each fits', async () => {
  const line = fc
    .tuple(unit, fc.integer({ min: 1, max: 3000 }))
    .map(([char, length]) => JSON.stringify(char.repeat(length)))
  const property = fc.asyncProperty(
    fc.array(fc.array(line, { maxLength: 20 })),
    fc.boolean(),
    async (pages, isGzip) => {
      const chunks = await packChunks(pages, isGzip, (content) => content.length <= 20_000)
      expect((await Promise.all(chunks.map((chunk) => decodeChunk(chunk, isGzip)))).flat()).toEqual(pages.flat())
      expect(chunks.filter((chunk) => chunk.length > 20_000)).toEqual([])
    },
  )
  await fc.assert(property, { seed: 90, numRuns: 40 })
})

test('too many chunks, or a line that fits in none, give none', async () => {
  const fits = (content) => content.length <= 2
  expect(await packChunks([Array(MAX_CHUNKS).fill('a')], false, fits)).toHaveLength(MAX_CHUNKS)
  expect(await packChunks([Array(MAX_CHUNKS + 1).fill('a')], false, fits)).toBeUndefined()
  expect(await packChunks([['a', 'long']], false, fits)).toBeUndefined()
})

test('any decrypted text gives tags or nothing, and any tags give an order that reads back', () => {
  const name = fc.constantFrom('i', 'param', 'relays', 'output', '__proto__', '')
  const tags = fc
    .array(fc.array(fc.oneof(name, fc.string(), fc.integer()), { maxLength: 5 }))
    .map((list) => JSON.stringify(list))
  const property = fc.property(fc.oneof(tags, fc.json(), fc.string()), (text) => {
    const { inputs, params } = readOrder(parseHiddenTags(text) ?? [])
    expect(readOrder(orderTags({ inputs, params }))).toMatchObject({ inputs, params })
  })
  fc.assert(property, { seed: 90, numRuns: 500 })
})

test('a list may be several values or several tags', () => {
  const { params } = readOrder([
    ['param', 'kinds', '1', '2'],
    ['param', 'kinds', '3'],
    ['param', 'limit', '5'],
  ])
  expect(params).toEqual({ kinds: ['1', '2', '3'], limit: '5' })
})
