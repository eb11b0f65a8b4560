import { hash } from 'node:crypto'
import fc from 'fast-check'
import { nip77 } from 'nostr-tools'
import { expect, test } from 'vitest'
import { NegentropyResponder } from '../../src/nostr/negentropy-responder.js'
import { idsOf } from '../support/events.js'
import { packItems } from '../support/relay-peer.js'

const items = (count: number, seconds: number) =>
  Array.from({ length: count }, (_, index) => ({ id: hash('sha256', String(index)), created_at: index % seconds }))

test("nostr-tools' client learns the exact difference, and no frame is over the limit", () => {
  const share = fc.constantFrom(0, 1, 8, 15, 16)
  const property = fc.property(fc.nat(2000), fc.constantFrom(1, 7, 5000), share, share, (count, seconds, a, b) => {
    const all = items(count, seconds)
    const ours = new Set(all.filter(({ id }) => Number.parseInt(id[10], 16) < a))
    const theirs = new Set(all.filter(({ id }) => Number.parseInt(id[11], 16) < b))
    const responder = new NegentropyResponder(packItems([...ours]), 4096)
    const storage = new nip77.NegentropyStorageVector()
    for (const item of theirs) storage.insert(item.created_at, item.id)
    storage.seal()
    const client = new nip77.Negentropy(storage, 1e6)
    const [have, need] = [new Set<string>(), new Set<string>()]
    for (let message: string | null = client.initiate(); message; ) {
      const reply = responder.respond(message)
      expect(reply.length / 2).toBeLessThanOrEqual(4096)
      message = client.reconcile(
        reply,
        (id) => have.add(id),
        (id) => need.add(id),
      )
    }
    expect([...need].sort()).toEqual(idsOf([...ours].filter((item) => !theirs.has(item))))
    expect([...have].sort()).toEqual(idsOf([...theirs].filter((item) => !ours.has(item))))
  })
  fc.assert(property, { seed: 1, numRuns: 40 })
})

test('answers another protocol version with its own', () => {
  expect(new NegentropyResponder(packItems([])).respond('62aabb')).toBe('61')
})

test('any bytes get an answer or a RangeError', () => {
  const responder = new NegentropyResponder(packItems(items(100, 5)))
  const bytes = fc.array(fc.oneof(fc.nat(3), fc.nat(255)), { maxLength: 80 })
  const outcome = (message: number[]) => {
    try {
      return responder.respond(Buffer.from([0x61, ...message]).toString('hex')).startsWith('61')
    } catch (error) {
      return error instanceof RangeError && !('code' in error)
    }
  }
  fc.assert(fc.property(bytes, outcome), { seed: 1, numRuns: 2000 })
})
