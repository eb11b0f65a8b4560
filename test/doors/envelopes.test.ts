import { expect, onTestFinished, test } from 'vitest'
import { Envelopes } from '../../src/doors/chat/envelopes.js'
import { testContext } from '../support/context.js'
import { makeEvents } from '../support/events.js'

test('a message waits neither behind a burst of wraps nor under it', async () => {
  const context = await testContext()
  const background = context.supervisor.begin('dvm')
  onTestFinished(() => background.stop())
  const envelopes = new Envelopes(context, background)
  const order = []
  const wraps = makeEvents(300, () => ({ kind: 1059, content: 'junk' }))
  await Promise.all(wraps.map((wrap, at) => envelopes.open(wrap).then(() => order.push(at))))
  expect([order.indexOf(0), order.indexOf(299)].map((place) => place < 100)).toEqual([true, true])
})
