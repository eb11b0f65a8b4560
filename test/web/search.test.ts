import { nsecEncode } from 'nostr-tools/nip19'
import { expect } from 'vitest'
import { insertEvents } from '../../src/store/archive/events.js'
import { toColumns } from '../../src/verifier/event-columns.js'
import { note, profile } from '../search/events.js'
import { testApi } from '../support/api.js'
import { browserTest, openPage } from '../support/browser.js'
import { makeKey } from '../support/events.js'

const MARKUP = '<img src=x onerror=alert(1)>'

browserTest('the search box shows people and notes as text, and sends no secret key', async () => {
  const { api, context } = await testApi()
  await insertEvents(context.db.sql, toColumns([profile({ name: `Ryeland ${MARKUP}` }), note(`rye ${MARKUP}`)]))
  const page = await openPage(`${api.url}/#/search?q=rye`)
  const requests = []
  page.on('request', (request) => requests.push(request.url()))
  await expect
    .poll(() => page.locator('.found li').allInnerTexts())
    .toEqual([expect.stringContaining(`Ryeland ${MARKUP}`), expect.stringContaining(`rye ${MARKUP}`)])

  for (const [typed, shown] of [
    [nsecEncode(makeKey().secret), 'it was not sent'],
    ['wheat', 'Nothing matches that'],
  ]) {
    await page.getByRole('searchbox').fill(typed)
    await page.keyboard.press('Enter')
    await expect.poll(() => page.locator('main').innerText()).toContain(shown)
  }
  expect(page.url()).toMatch(/#\/search\?q=wheat$/)
  expect(requests.join()).not.toContain('nsec')
})
