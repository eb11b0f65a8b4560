import { expect } from 'vitest'
import { DAY, now } from '../../src/runtime/clock.js'
import { utcDay } from '../../src/runtime/wording.js'
import { siteOf } from '../dataset/site.js'
import { testApi } from '../support/api.js'
import { bulk, hex } from '../support/archive.js'
import { browserTest, openPage } from '../support/browser.js'

browserTest('the overview charts events by day and kind, also those that were dropped', async () => {
  const { api, context, call } = await testApi()
  const site = siteOf(context)
  const today = now() - (now() % DAY)
  const old = bulk(9, today - 4 * DAY, (index) => ({ kind: index < 6 ? 1 : 7, pubkey: hex(index % 4) }))
  await site.store([...old, ...bulk(2, today - DAY)])
  await site.drop(old)

  const page = await openPage(api.url)
  const readOff = async (title: string, ...keys: string[]) => {
    const card = page.locator('.card', { hasText: title })
    for (const key of keys) await card.locator('.canvas').press(key)
    return (await card.locator('figcaption').innerText()).replace(/\s+/g, ' ')
  }
  expect(await readOff('Events a day', 'Home')).toBe(`Events 9 Authors 4 ${utcDay(today - 4 * DAY)}`)
  expect(await readOff('Events a day', 'Home', 'ArrowRight')).toBe(`Events 0 Authors 0 ${utcDay(today - 3 * DAY)}`)
  expect(await readOff('Commonest kinds', 'Home')).toBe(`Notes 6 Reactions 3 ${utcDay(today - 4 * DAY)}`)

  expect((await call(`/archive/stats?since=${today - DAY}`)).body.days).toMatchObject([{ events: 2 }])
  expect(await call('/archive/stats?limit=0')).toMatchObject({ status: 400 })
})
