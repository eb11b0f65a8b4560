import { npubEncode, nsecEncode } from 'nostr-tools/nip19'
import { expect } from 'vitest'
import { writeState } from '../../src/store/cluster/service-state.js'
import { testApi } from '../support/api.js'
import { browserTest, openPage } from '../support/browser.js'
import { makeKey } from '../support/events.js'
import { setRanks } from '../support/ranks.js'

browserTest("the page shows both horizons and a person's rank, and sends no secret key", async () => {
  const [{ api, context }, ann] = [await testApi(), makeKey()]
  const { sql } = context.db
  await setRanks(sql, { [ann.pubkey]: 70 })
  await writeState(sql, 'rank', 'last', { people: 1 })
  await sql`update archive_state set horizon = 1750000000, people_horizon = 1690000000`
  const page = await openPage(`${api.url}/#/people?person=${npubEncode(ann.pubkey)}`)
  const shown = () => expect.poll(() => page.locator('main').innerText())
  await shown().toMatch(/Rank 70 of 100.*Their events\s+Back to [^\n]*2023.*Everyone’s events\s+Back to [^\n]*2025/s)

  const requests = []
  page.on('request', (request) => requests.push(request.url()))
  for (const [typed, words] of [
    [nsecEncode(ann.secret), 'it was not sent'],
    [makeKey().pubkey, 'No rank'],
    ['ann', 'write a person as an npub'],
  ]) {
    await page.getByLabel('A person').fill(typed)
    await page.keyboard.press('Enter')
    await shown().toContain(words)
  }
  expect(requests.join()).not.toContain('nsec')
})
