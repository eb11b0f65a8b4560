import { expect, test } from 'vitest'
import { parseFilter } from '../../../src/nostr/filter.js'
import { passOn, SIGNER_MAIL } from '../../../src/services/relay/signer-mail.js'
import { Subscriptions } from '../../../src/services/relay/subscriptions.js'
import { Budget } from '../../../src/shares/budget.js'
import { STRANGER } from '../../../src/store/archive/visibility.js'
import { makeEvent, makeKey } from '../../support/events.js'

test("a signer's mail goes only to a few who wait for that key, and within a budget", () => {
  const { pubkey } = makeKey()
  const subscriptions = new Subscriptions()
  const heard: string[] = []
  const listen = (name, filter) =>
    subscriptions.add({
      viewer: STRANGER,
      filters: [parseFilter(filter)],
      awaitsAfter: 0,
      deliver: () => heard.push(name),
    })
  const budget = new Budget({ limit: 10_000 })
  const send = () =>
    passOn(makeEvent({ kind: SIGNER_MAIL, tags: [['p', pubkey]], content: 'x'.repeat(1000) }), subscriptions, budget)

  listen('everything', {})
  expect(send()).toEqual({ ok: false, message: expect.stringMatching(/^mute: /) })
  for (const name of 'abcdef') listen(name, { '#p': [pubkey] })
  expect([send().ok, send().message, heard]).toEqual([true, expect.stringMatching(/^rate-limited: /), [...'cdef']])
})
