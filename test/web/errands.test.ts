import { exec } from 'node:child_process'
import { promisify } from 'node:util'
import { afterAll, beforeAll, expect, test } from 'vitest'
import { jobs } from '../../handlers/index.js'
import { ask } from '../../src/client/index.js'
import { packagePath } from '../../src/runtime/package.js'
import { relayWith } from '../services/monitor/audited-relay.js'
import { installation } from '../support/bot.js'
import { browserTest, openPage } from '../support/browser.js'
import { makeEvents, makeKey } from '../support/events.js'
import { startRelay, type TestRelay } from '../support/relay.js'

const admin = makeKey()
const SIZES = { desktop: { width: 1280, height: 900 }, phone: { width: 360, height: 740 } }
const textOf = (page, selector = 'main') => expect.poll(() => page.locator(selector).innerText())
const stating = (name, more = {}) => ({
  nip11: {
    name,
    supported_nips: [1, 11, 50],
    limitation: { payment_required: false, restricted_writes: false },
    ...more,
  },
})
let relays: Record<string, TestRelay>
let site: ReturnType<typeof installation>
let bot: Awaited<ReturnType<typeof site.start>>

beforeAll(async () => {
  relays = {
    sound: await relayWith(stating('Sound')),
    plain: await startRelay({ ...stating('Plain', { supported_nips: [1] }), events: makeEvents(3) }),
    paid: await startRelay({ ...stating('Paid'), payment: true }),
    refusing: await startRelay({ ...stating('Refusing'), write: () => 'blocked: not on the list' }),
    mute: await startRelay({ ...stating('Mining'), pow: 60 }),
    dead: await startRelay(stating('Dead', { contact: 'ann@example.com' })),
    password: await startRelay({ ...stating('Password'), refuseUpgrade: { status: 401 } }),
    forbidden: await startRelay({ ...stating('Forbidden'), refuseUpgrade: { status: 403 } }),
    home: await startRelay(),
  }
  site = installation({ nostr: { relays: [relays.home.url] }, admin: { allowed_pubkeys: [admin.pubkey] } })
  bot = await site.start()
  const check = (some) =>
    ask('check-relay', {
      relays: [bot.relayUrl],
      provider: bot.pubkey,
      inputs: some.map(({ url }) => url),
      params: { max_age: 0 },
    })
  const { home: _, ...others } = relays
  await check(Object.values(others))
  await relays.dead.stop()
  const offline = async () => (await check([relays.dead])) && (await (await fetch(`${bot.url}/v1/offline`)).json())
  while (!(await offline()).includes(`${relays.dead.url}/`)) await new Promise((resolve) => setTimeout(resolve, 1000))
}, 180_000)

afterAll(async () => {
  await site?.remove()
  await Promise.all(Object.values(relays).map((relay) => relay.stop()))
})

browserTest.for(Object.keys(SIZES))(
  'on a %s, a person finds a free, open relay with search, audits it, and copies a job that runs',
  async (size) => {
    const page = await openPage(bot.url, { viewport: SIZES[size], permissions: ['clipboard-read', 'clipboard-write'] })
    await page.getByRole('link', { name: 'Relays', exact: true }).click()
    await page.getByLabel('Price').selectOption('Free')
    await page.getByLabel('Writes').selectOption('Open to all')
    await page.getByRole('searchbox', { name: 'NIPs' }).fill('NIP-50')
    await expect.poll(() => page.locator('tbody a.url').allInnerTexts()).toEqual([relays.sound.url])
    expect(page.url()).toMatch(/free=true&writable=true&nips=NIP-50$/)

    await page.getByRole('link', { name: relays.sound.url }).click()
    await page.getByRole('button', { name: 'Audit now' }).click()
    await textOf(page).toMatch(/0 failed.*The details are below.*Confirmed\s+NIP-01\s+NIP-11\s+NIP-50/s)
    expect(await page.evaluate(() => document.documentElement.scrollWidth <= innerWidth)).toBe(true)

    await page.getByRole('button', { name: 'Copy the command for relay-report' }).click()
    const command = await page.evaluate(() => navigator.clipboard.readText())
    const env = { PATH: process.env.PATH, HOME: process.env.HOME, RELAYSONDE_CONFIG: `${site.path}/config.yaml` }
    const { stdout } = await promisify(exec)(command, { cwd: packagePath(), env })
    expect(stdout).toMatch(/name +Sound/)
  },
)

browserTest('a dead relay keeps its contact, and one that turns the bot away has one verdict', async () => {
  const page = await openPage(`${bot.url}/#/relay?url=${relays.dead.url}`)
  await textOf(page).toMatch(/Offline.*As it last stated, on \d+ \w+ \d{4}.*ann@example\.com/s)
  for (const [relay, words] of [
    [relays.password, /Wants a password.*HTTP 401/s],
    [relays.forbidden, /Refuses this bot.*HTTP 403/s],
  ]) {
    await page.goto(`${bot.url}/#/relay?url=${relay.url}`)
    await textOf(page, '.heading').toMatch(words)
    expect(await page.locator('main').innerText()).not.toMatch(/Online|Offline|Unknown|Uptime/)
  }
})

test("every job's example runs", async () => {
  const status = await (await fetch(`${bot.url}/status`)).json()
  expect(status.jobs.map(({ name }) => name)).toEqual(jobs.map(({ name }) => name))
  const answers = status.jobs.map(({ name, example }) => {
    // As the page says: an admin's job needs their key.
    const secretKey = name === 'admin' ? admin.secret : makeKey().secret
    return ask(name, { ...example, relays: [bot.relayUrl], provider: bot.pubkey, secretKey }).then(
      () => [],
      (error) => [`${name}: ${error.message}`],
    )
  })
  expect((await Promise.all(answers)).flat()).toEqual([])
})
