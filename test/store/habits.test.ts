import { expect, test } from 'vitest'
import { testContext } from '../support/context.js'

test("two processes add to, and withdraw from, what is known of a relay's habits", async () => {
  const one = await testContext()
  const other = await testContext({}, one)
  const signal = AbortSignal.abort()
  const [first, second] = [one, other].map(
    ({ relays }) => relays.to({ url: 'ws://127.0.0.1:1/', trusted: false }, { signal }).session.options.habits,
  )
  await Promise.all([first.ready(), second.ready()])
  const stored = async () => Object.keys((await one.db.sql`select habits from relay_habits`)[0]?.habits ?? {}).sort()
  first.set('limit', 100)
  second.set('kinds', 3)
  await expect.poll(stored).toEqual(['kinds', 'limit'])
  first.set('limit', undefined)
  await expect.poll(stored).toEqual(['kinds'])
})
