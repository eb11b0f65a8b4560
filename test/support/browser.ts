import { existsSync } from 'node:fs'
import { delimiter, join } from 'node:path'
import { type Browser, type BrowserContextOptions, chromium } from 'playwright-core'
import { expect, onTestFinished, test } from 'vitest'

const NAMES = ['chromium', 'chromium-browser', 'google-chrome']
const QUIET = [
  '--disable-gpu',
  '--disable-quic',
  '--no-first-run',
  '--disable-background-networking',
  '--disable-component-update',
  '--disable-sync',
  '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1',
]

const executablePath =
  process.env.CHROMIUM ||
  (process.env.PATH ?? '')
    .split(delimiter)
    .flatMap((folder) => NAMES.map((name) => join(folder, name)))
    .find(existsSync)

if (!executablePath)
  process.stderr.write('Skipping the browser tests: install Chromium, or set CHROMIUM to its path.\n')

export const browserTest = test.skipIf(!executablePath)

/** Shared by the pages that are open at one time. */
let browser: Promise<Browser> | undefined
let pages = 0

async function leaveBrowser() {
  if (--pages > 0) return
  const last = browser
  browser = undefined
  await (await last).close()
}

/** Opens `url`. The test fails if the page throws, breaks its security policy, or asks another origin for anything. */
export async function openPage(url: string, options: BrowserContextOptions = {}) {
  browser ??= chromium.launch({ executablePath, args: QUIET })
  pages++
  onTestFinished(leaveBrowser)
  const page = await (await browser).newPage({ viewport: { width: 1280, height: 900 }, ...options })
  const faults: string[] = []
  page.setDefaultTimeout(60_000)
  page.on('pageerror', (error) => faults.push(error.message))
  page.on(
    'console',
    (message) => /Content.Security.Policy|Trusted/i.test(message.text()) && faults.push(message.text()),
  )
  page.on('request', (request) => new URL(request.url()).origin !== new URL(url).origin && faults.push(request.url()))
  onTestFinished(async () => {
    await page.context().close()
    expect(faults).toEqual([])
  })
  await page.goto(url)
  return page
}
