import { expect, test } from 'vitest'
import { recover } from '../../../handlers/recover.js'
import { now } from '../../../src/runtime/clock.js'
import { backupRig, followList, relayList, testRelay } from '../../support/backups.js'
import { storeCheck } from '../../support/checks.js'
import { makeEvent, makeEvents, makeKey } from '../../support/events.js'

test('all is at risk once relays without NIP-77 have lost it, and two paths of a server are one copy', async () => {
  const rig = await backupRig()
  const key = makeKey()
  const events = makeEvents(30, (n) => ({ key, created_at: now() - 900_000 + 1000 * n }))
  const [counting, plain] = [await testRelay({ events }), await testRelay({ events, count: 'unknown' })]
  rig.home.add(relayList(key, [counting, plain, { url: `${plain.url}/inbox` }]))
  expect(await rig.backUp(key)).toMatchObject({ found: 31, atRisk: 1 })
  for (const { id } of events.slice(0, 20)) counting.store.remove(id)
  expect(await rig.backUp(key)).toMatchObject({ atRisk: 21, onlyHere: 0, complete: true })
  for (const { id } of events) for (const relay of [counting, plain]) relay.store.remove(id)
  expect(await rig.backUp(key)).toMatchObject({ found: 31, atRisk: 31, onlyHere: 30, complete: true })
})

test('relays that only a follow list names are asked, also beside an empty relay list, and a list dated ahead is found', async () => {
  const rig = await backupRig()
  const collector = await testRelay()
  await storeCheck(rig.context.db.sql, `${collector.url}/`)
  for (const lists of [() => [], (key) => [relayList(key, [])]]) {
    const key = makeKey()
    const own = await testRelay({ events: [makeEvent({}, key), followList(key, 5, now() + 30)] })
    const content = JSON.stringify({ [own.url]: { read: true, write: true } })
    collector.add(makeEvent({ kind: 3, created_at: 1000, content }, key), lists(key))
    const { relays } = await rig.backUp(key)
    expect(relays[0]).toMatchObject({ url: `${own.url}/`, found: 2, complete: true })
    expect((await rig.recover(key)).versions.map(({ entries }) => entries)).toEqual([5, 0])
  }
})

test('"found nothing" is said only when every relay was read', async () => {
  const rig = await backupRig()
  const [key, target] = [makeKey(), await testRelay()]
  const all = async () =>
    [await rig.backUp(key), await rig.recover(key), await rig.restore(key, [target])].map(({ said }) => said)
  expect(await all()).toEqual(
    [/found no event.*name a relay/s, /found no follow list.*relay=/, /found no event/].map((text) =>
      expect.stringMatching(text),
    ),
  )
  rig.home.set({ refuseReads: 'error: away' })
  for (const said of await all()) expect([/found no/.test(said), said.includes(rig.home.url)]).toEqual([false, true])
})

test('a version is told with its private entries and the way back, and one of any size can be had', async () => {
  const rig = await backupRig()
  const key = makeKey()
  const mutes = (content, created_at) => makeEvent({ kind: 10000, content, created_at }, key)
  const [whole, wipe] = [mutes('A'.repeat(90_000), 1000), mutes('', 2000)]
  rig.home.add(whole, wipe)
  const link = new RegExp(`https://bot.example.com/#/backup\\?person=npub1\\w+&version=${whole.id}$`)
  const listed = await rig.recover(key, { kind: 10000 })
  expect(listed.versions).toMatchObject([{ privateBytes: undefined }, { entries: 0, privateBytes: 90_000 }])
  expect([listed.said, listed.said]).toEqual([
    expect.stringMatching(/90 KB of private entries.*looks wiped/s),
    expect.stringMatching(link),
  ])
  const chosen = await rig.recover(key, { id: whole.id })
  expect([chosen.said, chosen.said]).toEqual([
    expect.stringMatching(/^That version of your mute list/),
    expect.stringMatching(link),
  ])

  let { text, nextFrom } = recover.shrink(chosen, { offset: 0 })
  while (nextFrom !== undefined) {
    const piece = recover.shrink(await rig.recover(key, { id: whole.id, from: nextFrom }), { from: nextFrom })
    const last = await rig.recover(key, { id: whole.id, from: piece.nextFrom })
    ;[text, nextFrom] = [text + piece.text + last.text, last.nextFrom]
  }
  expect(JSON.parse(text)).toEqual(whole)
})
