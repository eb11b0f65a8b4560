// What backups and restores promise, held against seeded histories of edits, wipes, deletions and losses.
import fc from 'fast-check'
import { expect, test } from 'vitest'
import { now } from '../../../src/runtime/clock.js'
import { backupRig, followList, relayList, testRelay } from '../../support/backups.js'
import { makeEvent, makeKey } from '../../support/events.js'

const WHOLE = 12
/** Which relays a step reaches. */
const some = fc.subarray([0, 1, 2], { minLength: 1 })
const one = fc.nat(2)
const step = fc.oneof(
  { weight: 3, arbitrary: fc.record({ is: fc.constant('note'), on: some }) },
  { weight: 4, arbitrary: fc.record({ is: fc.constantFrom('edit', 'wipe', 'wipe', 'message', 'story'), on: some }) },
  { weight: 2, arbitrary: fc.record({ is: fc.constant('deletion'), on: some, which: fc.nat(20) }) },
  { weight: 2, arbitrary: fc.record({ is: fc.constant('loss'), at: one, every: fc.integer({ min: 1, max: 3 }) }) },
)
const round = fc.record({
  steps: fc.array(step, { minLength: 2, maxLength: 6 }),
  unread: fc.option(one, { freq: 2 }),
  sink: fc.option(one, { freq: 2 }),
  doubtful: fc.constantFrom('send', 'skip', undefined),
})

/** One person on three relays, of which the second obeys deletions and forgets them, and all that the bot can have seen of them. */
class World {
  readonly key = makeKey()
  readonly known = new Map()
  private readonly notes = []
  private time = now() - 10_000

  constructor(readonly relays) {
    for (const is of ['edit', 'note', 'note', 'note']) this.take({ is, on: [0, 1, 2] })
  }

  held = (relay) => relay.find({ authors: [this.key.pubkey] })
  follows = (relay) => this.held(relay).find(({ kind }) => kind === 3)?.tags.length ?? 0

  take({ is, on = [], at = 0, every = 1, which = 0 }): void {
    const { key, relays, notes } = this
    const created_at = ++this.time
    if (is === 'loss') {
      for (const [n, { id }] of this.held(relays[at]).entries()) if (n % every === 0) relays[at].store.remove(id)
      return
    }
    const regretted = notes[which % notes.length]
    const event = {
      note: () => makeEvent({ created_at }, key),
      edit: () => followList(key, WHOLE + (created_at % 3), created_at),
      wipe: () => followList(key, created_at % 2, created_at),
      message: () => makeEvent({ kind: 4, created_at }, key),
      story: () => makeEvent({ created_at, tags: [['expiration', `${now() + 9000}`]] }, key),
      deletion: () => makeEvent({ kind: 5, created_at, tags: [['e', regretted.id]] }, key),
    }[is]()
    if (is === 'note') notes.push(event)
    for (const place of on) {
      if (is === 'deletion') relays[place].store.remove(regretted.id)
      if (is !== 'deletion' || place !== 1) relays[place].store.write(event)
    }
  }

  isDeleted = ({ id }) => [...this.known.values()].some(({ kind, tags }) => kind === 5 && tags[0][1] === id)

  get current() {
    const all = [...this.known.values()]
    const newest = Math.max(...all.flatMap(({ kind, created_at }) => (kind === 3 ? created_at : [])))
    return all.filter((event) => !this.isDeleted(event) && (event.kind !== 3 || event.created_at === newest))
  }
}

test('a backup says only what relays hold now, and a restore harms nothing and claims only what is there', async () => {
  const rig = await backupRig()
  const relays = await Promise.all([{ negentropy: 'real' }, {}, { count: 'unknown' }].map(testRelay))
  const seen = { atRisk: 0, unread: 0, wiped: 0, deleted: 0, doubtful: 0, verified: 0, unverified: 0 }
  const holds = (relay, { id }) => relay.find({ ids: [id] }).length > 0

  const property = fc.asyncProperty(fc.array(round, { minLength: 3, maxLength: 3 }), async (rounds) => {
    const world = new World(relays)
    const list = relayList(world.key, relays)
    rig.home.add(list)
    world.known.set(list.id, list)
    for (const { steps, unread, sink, doubtful } of rounds) {
      for (const each of steps) world.take(each)
      const swallow = ([verb, event], peer) => verb === 'EVENT' && !void peer.send(['OK', event.id, true, ''])
      for (const [place, relay] of relays.entries()) {
        relay.set({
          refuseReads: place === unread ? 'error: away' : undefined,
          intercept: place === sink ? swallow : undefined,
        })
        relay.received.length = 0
      }
      relays[0].set({ negentropy: unread === 0 ? 'blocked' : 'real' })
      const readable = relays.filter((_, place) => place !== unread)
      for (const event of readable.flatMap(world.held)) world.known.set(event.id, event)

      const report = await rig.backUp(world.key)
      const copies = world.current.map((event) => [rig.home, ...readable].filter((relay) => holds(relay, event)).length)
      expect(report).toMatchObject({
        found: world.known.size,
        complete: unread === null,
        atRisk: copies.filter((count) => count <= 1).length,
        onlyHere: copies.filter((count) => count === 0).length,
      })
      seen.atRisk += report.atRisk
      seen.unread += Number(!report.complete)
      if (!doubtful) continue

      const before = relays.map(world.follows)
      const result = await rig.restore(world.key, readable, { doubtful })
      for (const [place, relay] of readable.entries()) {
        const { written } = relay
        const isWanted = ({ kind, tags }) => kind !== 4 && !tags.some(([name]) => name === 'expiration')
        expect(written.filter((event) => !isWanted(event) || world.isDeleted(event))).toEqual([])
        expect(result.relays[place].verified).toBe(written.filter((event) => holds(relay, event)).length)
        expect(written.length).toBe(result.plan.relays[place].missing)
        const notes = world.current.filter((event) => event.kind === 1 && isWanted(event))
        const isMended = doubtful === 'send' && relay !== relays[sink]
        if (isMended) expect(notes.filter((note) => !holds(relay, note))).toEqual([])
        seen.verified += result.relays[place].verified
        seen.unverified += result.relays[place].accepted - result.relays[place].verified
      }
      for (const [place, relay] of relays.entries())
        expect(world.follows(relay) >= WHOLE || before[place] < WHOLE).toBe(true)
      for (const cause of ['wiped', 'deleted', 'doubtful']) seen[cause] += result.withheld[cause] ?? 0
    }
  })
  await fc.assert(property, {
    seed: 26,
    numRuns: Number(process.env.HISTORIES ?? 8),
    unbiased: true,
    endOnFailure: true,
  })
  expect(Object.entries(seen).filter(([, count]) => count === 0)).toEqual([])
})
