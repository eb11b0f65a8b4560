import { expect, test } from 'vitest'
import { now } from '../../../src/runtime/clock.js'
import { backupRig, followList, relayList, testRelay } from '../../support/backups.js'
import { idsOf, makeEvent, makeEvents, makeKey } from '../../support/events.js'

const YEAR = 365 * 86_400

/** Someone whose one relay holds what `make` gives. */
async function person(rig, make, options = {}) {
  const key = makeKey()
  const events = make(key)
  const source = await testRelay({ events, ...options })
  rig.home.add(relayList(key, [source], now() - 100))
  return { key, events, source }
}

const notesOf = (count) => (key) => makeEvents(count, () => ({ key }))
const kindsOn = (relay, kind) => relay.written.filter((event) => event.kind === kind)

test('a wipe, a message and a story go only when they are asked for, and a story only where it will expire', async () => {
  const rig = await backupRig()
  const story = (key) => makeEvent({ tags: [['expiration', `${now() + 9000}`]] }, key)
  const { key, events } = await person(rig, (key) => [
    followList(key, 0, 2000),
    makeEvent({ kind: 4 }, key),
    story(key),
  ])
  const whole = await testRelay({ events: [followList(key, 150, 1000)] })
  const expiring = await testRelay({ nip11: { supported_nips: [1, 40] } })

  const preview = await rig.restore(key, [whole], { preview: true })
  expect([preview.plan.relays, whole.written]).toMatchObject([[{ missing: 1, held: 0 }], []])
  expect(preview.said).toMatch(/^I would send:\n• ws:.*: 1 event to send.*Nothing was sent/s)
  expect(preview.offer).toBe(`restore ${whole.url}/ doubtful=send`)
  const plain = await rig.restore(key, [whole, expiring])
  expect(plain.withheld).toEqual({ wiped: 1, replaced: 1, private: 1, expiring: 1 })
  expect(plain.said).toMatch(/1 wiped.*include=wiped.*Write "recover"/s)
  expect([...whole.written, ...expiring.written].map(({ kind }) => kind)).toEqual([10002, 10002])

  const asked = await rig.restore(key, [whole, expiring], { kinds: '1,3,4', include: 'wiped,expiring' })
  expect(asked.withheld).toEqual({ replaced: 1, expiring: 1 })
  expect(idsOf(whole.written.slice(1))).toEqual(idsOf(events.slice(0, 2)))
  expect(idsOf(expiring.written.slice(1))).toEqual(idsOf(events))
})

test('refusals of old deletions stop no newer note, and a list that makes the relay hang up is called too large', async () => {
  const rig = await backupRig()
  const { key } = await person(rig, (key) => [
    followList(key, 2500, now() - 50),
    ...makeEvents(60, (n) => ({ key, kind: 5, created_at: now() - 4 * YEAR + n })),
    ...notesOf(100)(key),
  ])
  const write = ({ created_at }) => (created_at < now() - 3 * YEAR ? 'invalid: created_at too early' : undefined)
  const target = await testRelay({ write, maxMessageBytes: 131_072, events: rig.home.find() })
  const { relays } = await rig.restore(key, [target])
  expect(relays).toMatchObject([
    { offered: 162, duplicate: 1, verified: 100, refused: 50, unsent: 11, stopped: undefined },
  ])
  expect(Object.keys(relays[0].reasons)[0]).toMatch(
    /^the follow list is too large for this relay \(183 KB, 2500 tags\)/,
  )
})

test('what was deleted on a relay that forgets deletions is named before anything is sent, and can be left out', async () => {
  const rig = await backupRig()
  const { key, events, source } = await person(rig, notesOf(5))
  const target = await testRelay()
  await rig.backUp(key)
  source.store.remove(events[0].id)
  expect(await rig.restore(key, [target], { doubtful: 'skip' })).toMatchObject({
    withheld: { doubtful: 1 },
    offer: `restore ${target.url}/ doubtful=send`,
  })
  expect(idsOf(kindsOn(target, 1))).toEqual(idsOf(events.slice(1)))

  let writtenBefore: number | undefined
  const { announced } = await rig.restore(key, [source], {}, () => (writtenBefore = source.written.length))
  expect([announced, writtenBefore]).toEqual([
    expect.stringMatching(/1 of them may have been deleted.*doubtful=skip/),
    0,
  ])

  // The bot never saw this one there.
  const other = await person(rig, notesOf(5))
  const forgetful = await testRelay({ events: other.events.toSpliced(2, 1) })
  expect((await rig.restore(other.key, [forgetful], { doubtful: 'skip' })).withheld).toEqual({ doubtful: 1 })
  forgetful.add(makeEvent({ kind: 5 }, other.key))
  expect((await rig.restore(other.key, [forgetful], { preview: true })).plan.doubtful).toBe(0)
})

test('a relay from which the author vanished gets nothing older than that, and none gets the request', async () => {
  const rig = await backupRig()
  const [left, other] = [await testRelay(), await testRelay()]
  const { key, events } = await person(rig, (key) => [
    ...makeEvents(3, (n) => ({ key, created_at: now() - 900 + n })),
    makeEvent({ kind: 62, created_at: now() - 50, tags: [['relay', left.url]] }, key),
    makeEvent({}, key),
  ])
  const { withheld, relays } = await rig.restore(key, [left, other])
  expect([withheld, relays]).toMatchObject([
    { vanished: 5 },
    [{ offered: 1, withheld: { vanished: 4 } }, { verified: 5 }],
  ])
  expect([left.written, kindsOn(other, 62)]).toEqual([[events[4]], []])
})

test('a note that is deleted on its own relay while the restore waits for a slow one is withheld', async () => {
  const rig = await backupRig()
  const { key, events, source } = await person(rig, notesOf(4))
  const slow = await testRelay({ write: ({ id }) => (id === events[1].id ? 'rate-limited: slow down' : undefined) })
  const restored = rig.restore(key, [slow])
  await expect.poll(() => idsOf(slow.written)).toContain(events[1].id)
  await expect.poll(() => source.subscriptions).toContainEqual(expect.objectContaining({ kinds: [5, 62] }))
  source.broadcast(makeEvent({ kind: 5, tags: [['e', events[1].id]] }, key))
  expect(await restored).toMatchObject({ withheld: { deleted: 1 }, relays: [{ offered: 4, verified: 4 }] })
  await expect.poll(() => source.peers.size).toBe(0)
})

test('only what is read back is said to be taken, and one server is sent one copy', async () => {
  const rig = await backupRig()
  const { key } = await person(rig, notesOf(12))
  const sink = await testRelay({
    intercept: ([verb, event], peer) => verb === 'EVENT' && !void peer.send(['OK', event.id, true, '']),
  })
  const capped = await testRelay({ cap: 5 })
  const { relays, said, leftOut } = await rig.restore(key, [sink, capped, { url: `${capped.url}/again` }])
  expect(relays).toMatchObject([
    { accepted: 13, verified: 0 },
    { accepted: 13, verified: 13 },
  ])
  expect(said).toMatch(/⚠️ .* took 0, .* said OK to 13 more.*\n✅ .* took 13/)
  expect([leftOut.length, capped.written.length]).toEqual([1, 13])
})
