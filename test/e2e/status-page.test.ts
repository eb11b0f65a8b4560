import { expect, onTestFinished, test } from 'vitest'
import { botStatusSchema } from '../../src/shapes/bot-status.js'
import { installation } from '../support/bot.js'
import { browserTest, openPage } from '../support/browser.js'
import { testDatabase } from '../support/database.js'
import { makeKey } from '../support/events.js'
import { announcement, relayUrl, report } from '../support/monitors.js'
import { startRelay } from '../support/relay.js'

async function setUp(options) {
  const relay = await startRelay(options)
  const home = installation({ database: { url: (await testDatabase()).url }, nostr: { nip66_relays: [relay.url] } })
  onTestFinished(async () => {
    await home.remove()
    await relay.stop()
  })
  return { relay, home }
}

test('`run consensus` reads the monitors, and the running bot serves them and follows live', async () => {
  const other = makeKey()
  const { relay, home } = await setUp({ events: [announcement(other), report(other, relayUrl(1))] })
  const { code, stdout } = await home.run(['run', 'consensus', '--json'])
  expect([code, JSON.parse(stdout)]).toMatchObject([0, { monitors: 1, relays: 1 }])
  const bot = await home.start()
  const get = async (path: string) => (await fetch(bot.url + path)).json()
  expect(await get(`/monitors/${other.pubkey}/analytics`)).toMatchObject({ relayCount: 1, coverage: 1 })
  relay.add(report(other, relayUrl(2), { tags: [['N', '50']] }))
  await expect
    .poll(() => get('/relays?nips=50'))
    .toMatchObject({ total: 1, relays: [{ url: relayUrl(2), online: true }] })
  expect(botStatusSchema.parse(await get('/status'))).toMatchObject({
    ready: true,
    pubkey: bot.pubkey,
    totals: { archive: {} },
  })
  expect(await bot.stop()).toBe(0)
})

browserTest('the check box sends a real job, and the relay then has a row and a page', async () => {
  const { relay, home } = await setUp({ nip11: { name: 'The little relay' } })
  const page = await openPage((await home.start()).url)
  const textOf = (selector: string) => expect.poll(() => page.locator(selector).innerText())
  const ask = async (text: string) => {
    await page.getByLabel('Relay to check').fill(text)
    await page.keyboard.press('Enter')
  }
  await ask('not a relay')
  await textOf('.outcome').toContain('invalid:')
  await ask(relay.url.replace('ws://', ''))
  await textOf('.outcome').toMatch(/Online.*Signature verified: kind 6760/s)
  await textOf('main').toContain('Answered')

  await page.getByRole('link', { name: 'Relays', exact: true }).click()
  await page.getByRole('link', { name: relay.url }).click()
  await textOf('main').toContain('The little relay')
  await relay.stop()
  await page.getByRole('button', { name: 'Check now' }).click()
  await textOf('.heading').toContain('Offline')
})
