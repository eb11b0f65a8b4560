import { hash } from 'node:crypto'
import fc from 'fast-check'
import { expect, test } from 'vitest'
import { unpackItems } from '../../src/nostr/negentropy.js'
import { NegentropyInitiator } from '../../src/nostr/negentropy-initiator.js'
import { NegentropyResponder } from '../../src/nostr/negentropy-responder.js'
import { packItems } from '../support/relay-peer.js'

const BASE = 2 ** 33

function reconcile({ size, seconds, ours, theirs, frameBytes }) {
  const all = Array.from({ length: size }, (_, at) => ({
    id: hash('sha256', `${at}`),
    created_at: BASE + (at % (seconds + 2)),
  }))
  const span = { since: BASE + 1, until: BASE + seconds }
  const inside = ({ created_at }) => created_at >= span.since && created_at <= span.until
  const share = (percent, at) => all.filter(({ id }) => Number.parseInt(id.slice(at, at + 4), 16) % 100 < percent)
  const [mine, relays] = [share(ours, 0).filter(inside), share(theirs, 4)]
  const initiator = new NegentropyInitiator(packItems(mine), span)
  const responder = new NegentropyResponder(packItems(relays), frameBytes)
  const timeOf = new Map(all.map(({ id, created_at }) => [id, created_at]))
  const expected = relays.filter(inside).map(({ id }) => id)
  const [shared, wanted] = [new Set<string>(), new Set<string>()]

  for (let message = initiator.open(); message; ) {
    expect(message.length).toBeLessThanOrEqual(121_000)
    const round = initiator.reconcile(responder.respond(message))
    for (const items of round.shared) for (const id of unpackItems(items).ids) shared.add(id)
    for (const { ids, since, until } of round.wanted) {
      expect(ids.filter((id) => timeOf.get(id) < since || timeOf.get(id) > until)).toEqual([])
      for (const id of ids) wanted.add(id)
    }
    expect(expected.filter((id) => timeOf.get(id) < round.settledBefore && !shared.has(id) && !wanted.has(id))).toEqual(
      [],
    )
    message = round.reply
  }
  const held = new Set(mine.map(({ id }) => id))
  expect([...shared].sort()).toEqual(expected.filter((id) => held.has(id)).sort())
  expect([...wanted].sort()).toEqual(expected.filter((id) => !held.has(id)).sort())
}

test('shared and wanted ids are exactly those that the relay has in the span', () => {
  const percent = fc.constantFrom(0, 1, 50, 99, 100)
  const seconds = fc.constantFrom(1, 10, 3000)
  const world = fc.record({
    size: fc.nat(3000),
    seconds,
    ours: percent,
    theirs: percent,
    frameBytes: fc.constantFrom(4096, 60_000),
  })
  fc.assert(fc.property(world, reconcile), { seed: 5, numRuns: 60 })
})

test('also when its own frames overflow', () => {
  reconcile({ size: 20_000, seconds: 5000, ours: 90, theirs: 90, frameBytes: 500_000 })
})

test('a malformed message is a RangeError, and any other stays inside the span', () => {
  const items = packItems([{ id: 'a'.repeat(64), created_at: 5 }])
  fc.assert(
    fc.property(fc.uint8Array({ max: 3, maxLength: 80 }), fc.uint8Array(), (small, any) => {
      try {
        const hex = `61${Buffer.concat([small, any]).toString('hex')}`
        const { settledBefore } = new NegentropyInitiator(items, { since: 2, until: 9 }).reconcile(hex)
        expect(settledBefore >= 2 && settledBefore <= 10).toBe(true)
      } catch (error) {
        expect(error).toBeInstanceOf(RangeError)
      }
    }),
    { seed: 5, numRuns: 1000 },
  )
})
