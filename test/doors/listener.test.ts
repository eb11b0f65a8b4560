import { expect, onTestFinished, test, vi } from 'vitest'
import { listenForMessages } from '../../src/doors/chat/listener.js'
import { DAY, now } from '../../src/runtime/clock.js'
import { testContext } from '../support/context.js'
import { makeEvent, makeKey } from '../support/events.js'
import { forTest } from '../support/network.js'
import { startRelay } from '../support/relay.js'

async function listening(options) {
  const [context, home] = [await testContext(), await forTest(startRelay(options))]
  const background = context.supervisor.begin('dvm')
  onTestFinished(() => background.stop())
  const { signal } = background
  const heard = new Set()
  const door = { has: (id) => heard.has(id), oldest: () => now() - 3 * DAY, take: async ({ id }) => heard.add(id) }
  const relay = context.relays.to({ url: home.url, trusted: true }, { signer: context.signer, signal })
  const wrap = (age) =>
    makeEvent({ kind: 1059, created_at: now() - age, tags: [['p', context.signer.pubkey]] }, makeKey())
  return { home, heard, wrap, start: () => listenForMessages(context, relay, door, background, signal) }
}

test('a backdated wrap that a stalled subscription never brought is heard', async () => {
  const { home, heard, wrap, start } = await listening({})
  // They hide it from a renewal, which shows only the newest.
  home.add(wrap(10), wrap(20), wrap(30))
  start()
  await expect.poll(() => heard.size).toBe(3)
  const backdated = wrap(2 * DAY - 60)
  for (const peer of home.peers) peer.subscriptions.clear()
  home.add(backdated)
  vi.useFakeTimers({ toFake: ['Date'], now: Date.now() + 30_000, shouldAdvanceTime: true })
  onTestFinished(() => void vi.useRealTimers())
  await vi.waitUntil(() => heard.has(backdated.id), { timeout: 45_000 })
  expect(heard.size).toBe(4)
})

test('a relay that wants a login and can take none, as strfry does unless set up, is named with its setting', async () => {
  const { home, start } = await listening({
    intercept([verb, second], peer) {
      if (verb === 'AUTH')
        peer.send(['OK', second.id, false, 'error: relay needs serviceUrl to be configured before AUTH can work'])
      if (verb !== 'REQ') return true
      peer.send(['AUTH', 'challenge'])
      peer.send(['CLOSED', second, 'ERROR: auth-required: requested filter requires authentication'])
      return true
    },
  })
  const listener = start()
  await expect
    .poll(() => listener.trouble)
    .toMatch(/^direct messages cannot be read on ws:.*set relay\.auth\.serviceUrl/)
  home.set({ intercept: undefined })
  await expect.poll(() => listener.trouble).toBeUndefined()
})
