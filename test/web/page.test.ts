import { execFileSync } from 'node:child_process'
import { npubEncode } from 'nostr-tools/nip19'
import { expect } from 'vitest'
import { WebSocketServer } from 'ws'
import { jobs } from '../../handlers/index.js'
import { DAY, HOUR, now } from '../../src/runtime/clock.js'
import { nameMonitors } from '../../src/services/consensus/monitor-names.js'
import { ReportImporter } from '../../src/services/consensus/report-importer.js'
import { rescore } from '../../src/services/consensus/rescore.js'
import { saveAudit } from '../../src/store/relays/audits.js'
import { testApi } from '../support/api.js'
import { browserTest, openPage } from '../support/browser.js'
import { makeCheck, storeCheck } from '../support/checks.js'
import { forge, makeEvent, makeKey } from '../support/events.js'
import { announcement, relayUrl, report } from '../support/monitors.js'
import { forTest } from '../support/network.js'
import { startRelay } from '../support/relay.js'

const [a, b] = ['a', 'b'].map(makeKey)
const MARKUP = '<img src=x onerror=alert(1)><script>alert(2)</script>'
const textOf = (page, selector = 'main') => expect.poll(() => page.locator(selector).innerText())
const firstColumn = (page) => expect.poll(() => page.locator('tbody a.url').allInnerTexts())

async function hear(context, events) {
  const importer = new ReportImporter(context)
  for (let start = 0; start < events.length; start += 1000) await importer.store(events.slice(start, start + 1000))
  await rescore(context, new AbortController().signal)
}

/** Relay 0 has a history, two monitors, a gap in the archive, and markup wherever it can put text. */
async function describedBot() {
  const bot = await testApi({}, { parts: { jobs } })
  const { sql } = bot.context.db
  const url = relayUrl(0)
  const said = {
    tags: [
      ['s', MARKUP],
      ['l', MARKUP, MARKUP],
    ],
    content: JSON.stringify({ name: MARKUP }),
  }
  await hear(bot.context, [announcement(a), report(a, url, said), report(b, url, { ...said, open: 140 })])
  for (const hours of [3, 2, 1]) await storeCheck(sql, url, { checkedAt: now() - hours * HOUR, online: hours !== 2 })
  await storeCheck(sql, url, {
    rtt: { open: 77, read: null, write: null },
    nip11: {
      name: MARKUP,
      description: MARKUP,
      contact: { not: 'text' },
      software: 'w'.repeat(900),
      pubkey: b.pubkey,
      fees: { subscription: [{ amount: 5_000_000, unit: 'msats', period: 30 * DAY }, null], [MARKUP]: 7 },
      limitation: { max_limit: 5000, [MARKUP]: MARKUP },
      payments_url: 'javascript:alert(3)',
    },
    errors: { write: MARKUP },
  })
  const checks = [{ id: 'search', nip: '50', outcome: 'fail', detail: MARKUP }]
  const nips = { claimed: [50], confirmed: [], partial: [], refuted: [50] }
  await saveAudit(sql, { url, auditedAt: now(), checks, warnings: [], nips, limits: { page: 100 } }, now())
  await sql`insert into archive_relays (url, private, events) values (${url}, false, 1234)`
  await sql`
    insert into sync_coverage select id, 'all', '{}', int8multirange(int8range(0, ${now() - DAY})), ${now()} from archive_relays`
  await sql`
    insert into sync_gaps (relay_id, filter_key, since, until, reason, attempts, retry_at)
    select id, 'all', ${now() - DAY}, ${now() - HOUR}, ${MARKUP}, 1, 0 from archive_relays`
  return bot
}

browserTest('a new bot says who it is, and what will fill each empty place', async () => {
  const components = {
    dvm: {
      state: 'enabled',
      status: 'degraded',
      detail: 'no home relay answers',
      relays: [{ url: 'wss://home.example.com/', connected: false }],
    },
  }
  const health = () => ({ ready: true, body: { status: 'degraded', pubkey: a.pubkey, components } })
  const { api } = await testApi({ dvm: { prices: { 'check-relay': 21_000 } } }, { parts: { health, jobs } })
  const page = await openPage(api.url)
  for (const words of [
    'No relays yet',
    npubEncode(a.pubkey),
    'no home relay answers',
    'home.example.com',
    'Archiving begins',
  ]) {
    await textOf(page).toContain(words)
  }
  await textOf(page, '#condition').toBe('Degraded')
  for (const [name, words] of [
    ['Relays', 'Check one now'],
    ['Monitors', 'No monitor has been heard'],
    ['Jobs', '21 sats'],
  ]) {
    await page.getByRole('navigation').getByRole('link', { name }).press('Enter')
    await textOf(page).toContain(words)
  }
  await api.disable()
  await page.getByRole('link', { name: 'Monitors' }).click()
  await textOf(page, '.alert').toContain('the bot does not answer')
})

browserTest("a relay's page shows its check, history, monitors and gaps, and its text only as text", async () => {
  const { api } = await describedBot()
  const page = await openPage(`${api.url}/#/relays`)
  await page.getByRole('link', { name: 'relay-0.example.com' }).click()
  for (const words of [
    'of the time, by 4 checks',
    '77 ms',
    '2 monitors',
    '140 ms',
    '1,234 events',
    '1 range read in full, 1 gap',
    '0 passed, 1 failed',
    '5,000 sats for 30 days',
    'Max limit\n5,000',
    npubEncode(b.pubkey),
  ]) {
    await textOf(page).toContain(words)
  }
  expect((await page.locator('main').innerText()).split(MARKUP).length).toBeGreaterThan(6)
  await page.getByText('Raw JSON').click()
  await textOf(page, 'pre').toContain('"max_limit": 5000')
  expect(await page.locator('main img, main script, main a[href^=java]').count()).toBe(0)
  await page.getByRole('img', { name: 'Round trips' }).press('Home')
  await textOf(page, 'figcaption').toContain('open 30 ms')
})

browserTest('every page fits a phone, in the dark too', async () => {
  const { api } = await describedBot()
  const page = await openPage(api.url, { viewport: { width: 360, height: 740 }, colorScheme: 'dark' })
  const pages = [
    ['', 'Recent jobs'],
    ['relays', 'of 1'],
    ['monitors', 'every hour'],
    ['jobs', 'Recent jobs'],
    [`relay?url=${relayUrl(0)}`, '1 gap'],
  ]
  for (const [path, words] of pages) {
    await page.goto(`${api.url}/#/${path}`)
    await textOf(page).toContain(words)
    expect([path, await page.evaluate(() => document.documentElement.scrollWidth <= innerWidth)]).toEqual([path, true])
  }
  expect(await page.evaluate(() => getComputedStyle(document.documentElement).backgroundColor)).toBe('rgb(17, 23, 24)')
})

browserTest('10,000 relays are searched, sorted, filtered and paged by keyboard, a page at a time', async () => {
  const { api, context } = await testApi()
  const signed = report(a, relayUrl(0))
  const tagsOf = (n) => [
    ['d', relayUrl(n)],
    ['rtt-open', String(20_000 - n)],
    ['n', n === 7 ? 'tor' : 'clearnet'],
    ['s', n % 100 ? 'strfry' : 'git+https://example.com/khatru.git'],
    ['N', n % 40 ? '1' : '50'],
  ]
  await hear(
    context,
    Array.from({ length: 10_000 }, (_, n) => ({ ...signed, tags: tagsOf(n) })),
  )
  const page = await openPage(`${api.url}/#/relays`)
  await textOf(page, '.pager span').toBe('1–50 of 10,000')
  await firstColumn(page).toHaveLength(50)
  await page.getByRole('button', { name: 'Next' }).press('Enter')
  await textOf(page, '.pager span').toBe('51–100 of 10,000')
  await page.keyboard.press('Enter')
  await textOf(page, '.pager span').toBe('101–150 of 10,000')

  await page.getByRole('searchbox', { name: 'Search' }).pressSequentially('relay-123')
  await firstColumn(page).toSatisfy((names) => names.length === 11 && names[0] === 'relay-1239.example.com')
  await page.getByRole('button', { name: 'Relay', exact: true }).press('Space')
  await firstColumn(page).toSatisfy((names) => names[0] === 'relay-123.example.com')
  await page.reload()
  await firstColumn(page).toSatisfy((names) => names.length === 11 && names[0] === 'relay-123.example.com')

  await page.getByLabel('Network').selectOption('tor')
  await page.getByRole('link', { name: 'Clear the filters' }).press('Enter')
  await textOf(page, '.pager span').toBe('1–50 of 10,000')
  for (const [bar, total] of [
    ['khatru 100', '100'],
    ['NIP-50 50', '50'],
    ['khatru 50', '250'],
    ['NIP-50 250', '10,000'],
  ]) {
    await page.getByRole('button', { name: bar }).press('Enter')
    await textOf(page, '.pager span').toBe(`1–50 of ${total}`)
  }
  await page.getByLabel('Network').selectOption('tor')
  await firstColumn(page).toEqual(['relay-7.example.com'])
})

browserTest(
  'filters are understood as typed or marked, a bar is exactly its relays, and the address holds them',
  async () => {
    const { api, context } = await testApi()
    const runs = (n, software, country, ...nips) =>
      report(a, relayUrl(n), {
        tags: [['s', software], ['l', country, 'ISO-3166-1'], ...nips.map((nip) => ['N', nip])],
      })
    await hear(context, [
      runs(1, 'git+https://example.com/haven.git', 'DE', '50'),
      runs(2, 'Haven Plus', 'DE', '1'),
      runs(3, 'https://example.com/haven/other', 'US', '50'),
    ])
    const page = await openPage(`${api.url}/#/relays`)
    const shows = (...numbers) => firstColumn(page).toEqual(numbers.map((n) => `relay-${n}.example.com`))
    const field = (name) => page.getByRole('searchbox', { name })
    await field('Country').fill('Germany')
    await shows(1, 2)
    await field('NIPs').fill('nip 50, search')
    await shows(1)
    await textOf(page, '.unread').toContain("“search” is not a NIP's number")
    await field('Country').fill('Atlantis, united states')
    await shows(3)
    await page.reload()
    await shows(3)
    expect(await page.locator('[aria-invalid]').evaluateAll((all) => all.map(({ name }) => name))).toEqual([
      'nips',
      'country',
    ])

    await page.goto(`${api.url}/#/relays`)
    for (const [bar, ...numbers] of [
      ['haven 1', 1],
      ['haven 1', 1, 2, 3],
      ['haven plus 1', 2],
    ]) {
      await page.getByRole('button', { name: new RegExp(`${bar}$`) }).click()
      await shows(...numbers)
    }
  },
)

browserTest(
  'a section goes on refreshing under focus and a selection, and a bot that hangs is not called running',
  async () => {
    const { api, context } = await describedBot()
    const page = await openPage(api.url)
    await page.clock.install()
    await page.goto(`${api.url}/?anew#/relay?url=${relayUrl(0)}`)
    await page.getByText('Raw JSON').click()
    await page.getByText('5,000 sats for 30 days').evaluate((node) => getSelection().selectAllChildren(node))
    await context.db.sql`update relay_metadata set rtt_open = 9 where rtt_open = 77`
    await page.clock.runFor(10_000)
    await textOf(page, '.probes').toContain('9 ms')
    expect(await page.evaluate(() => [document.activeElement.textContent, String(getSelection())])).toEqual([
      'Raw JSON',
      '5,000 sats for 30 days',
    ])

    await page.route('**/status?*', () => {})
    await page.clock.runFor(17_000)
    await textOf(page, '#condition').toBe('Not answering')
    await textOf(page, '.alert').toMatch(/What you see is \d+ seconds old/)
  },
)

browserTest('monitors have names, and each says what it thinks of a relay', async () => {
  const profile = makeEvent({ kind: 0, content: JSON.stringify({ name: MARKUP }) }, b)
  const source = await forTest(startRelay({ events: [profile] }))
  const { api, context } = await testApi({ nostr: { nip66_relays: [source.url] } })
  await hear(context, [report(a, relayUrl(1)), report(b, relayUrl(0), { open: 140 })])
  await nameMonitors(context, new AbortController().signal)
  const page = await openPage(`${api.url}/#/monitors`)
  await page.getByRole('textbox', { name: 'Relay' }).fill('relay-0.example.com')
  await page.keyboard.press('Enter')
  await expect.poll(() => page.getByRole('row', { name: MARKUP }).innerText()).toMatch(/Open\s+140 ms/)
  await textOf(page).toContain('Nothing')
})

browserTest("a command to copy gives a shell the relay's address as one word, whatever is in it", async () => {
  const { api } = await testApi({}, { parts: { jobs } })
  const url = "wss://relay.example.com/a$(echo)&b'c"
  const page = await openPage(`${api.url}/#/relay?${new URLSearchParams({ url })}`)
  const command = await page.getByText('ask audit-relay').innerText()
  const words = execFileSync('sh', ['-c', command.replace('npm run -s cli --', "printf '%s\\n'")], { encoding: 'utf8' })
  expect(words.split('\n').slice(0, 4)).toEqual(['ask', 'audit-relay', url, '--relay'])
})

browserTest('with dvm off, no job is offered', async () => {
  const health = () => ({
    ready: true,
    body: { status: 'ok', pubkey: a.pubkey, components: { dvm: { state: 'disabled' } } },
  })
  const { api } = await testApi({ dvm: { enabled: false } }, { parts: { health, jobs } })
  const page = await openPage(api.url)
  await textOf(page).toContain('It takes no jobs')
  expect(await page.locator('body').innerText()).not.toMatch(/Jobs|Backup|Check a relay|npm run/)
  await page.goto(`${api.url}/#/relay?url=${relayUrl(0)}`)
  await textOf(page).toContain('Nothing is known')
  expect(await page.locator('main').innerText()).not.toMatch(/Check now|Audit now|npm run/)
})

browserTest('the check box believes only a result that the bot signed for this request', async () => {
  const sockets = new WebSocketServer({ noServer: true })
  let answer: () => void
  const upgrade = (request, socket, head) =>
    sockets.handleUpgrade(request, socket, head, (ws) =>
      ws.on('message', (data) => {
        const [verb, job] = JSON.parse(String(data))
        if (verb !== 'EVENT') return
        const result = (name, key, id = job.id) =>
          makeEvent(
            { kind: 6760, tags: [['e', id]], content: JSON.stringify({ relays: [makeCheck(relayUrl(name))] }) },
            key,
          )
        const send = (event) => ws.send(JSON.stringify(['EVENT', 'answer', event]))
        for (const event of [forge(result('forged', a)), result('stranger', b), result('other', a, b.pubkey)])
          send(event)
        answer = () => send(result('real', a))
      }),
    )
  const health = () => ({ ready: true, body: { status: 'ok', pubkey: a.pubkey, components: {} } })
  const { api } = await testApi({}, { parts: { health, relay: { upgrade } } })
  const page = await openPage(api.url)
  await page.getByLabel('Relay to check').fill('relay-real.example.com')
  await page.keyboard.press('Enter')
  await textOf(page, '.outcome').toContain('was ignored')
  answer()
  await textOf(page, '.outcome').toMatch(/relay-real\.example\.com.*Signature verified/s)
})
