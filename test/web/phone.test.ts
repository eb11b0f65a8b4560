import { readFileSync } from 'node:fs'
import { npubEncode } from 'nostr-tools/nip19'
import { expect } from 'vitest'
import { now } from '../../src/runtime/clock.js'
import { followList, relayList } from '../support/backups.js'
import { browserTest, openPage } from '../support/browser.js'
import { correspondent } from '../support/correspondent.js'
import { idsOf, makeEvent, makeEvents, makeKey } from '../support/events.js'
import { ndkSigner } from '../support/ndk-signer.js'
import { sharedProvider } from '../support/provider.js'

const { bot, home, relay, sql } = await sharedProvider()

async function phone(path: string) {
  const page = await openPage(`${bot.url}/${path}`, {
    viewport: { width: 360, height: 720 },
    deviceScaleFactor: 2,
    isMobile: true,
    hasTouch: true,
  })
  const text = () => page.locator('main').innerText()
  const shows = async (words, picture?: string) => {
    await expect.poll(text).toMatch(words)
    expect(await page.evaluate('document.documentElement.scrollWidth')).toBeLessThanOrEqual(360)
    if (picture && process.env.PICTURES)
      await page.screenshot({ path: `${process.env.PICTURES}/${picture}.png`, fullPage: true })
  }
  return { page, text, shows, press: (name) => page.getByRole('button', { name, exact: true }).tap() }
}

browserTest('a person with a standing backup is told of a wipe, and has the list back from their phone', async () => {
  const alice = correspondent(bot.pubkey)
  const { key } = alice
  // Too long for a signer's usual relay, so it has to go through the bot's own.
  const whole = followList(key, 900, now() - 900, [
    ['t', 'gardens'],
    ['a', `34550:${key.pubkey}:birds`],
  ])
  const own = [await relay(), await relay({ auth: 'write' })]
  for (const each of own) each.store.write(whole)
  home[0].add(relayList(key, own), alice.write('backup keep=true'))
  const heard = () => alice.read(home[0]).filter((text) => !text.includes('takes a while'))
  await expect.poll(heard).toEqual([expect.stringContaining('I go on backing you up')])

  for (const each of own) each.store.write(followList(key, 0, now() + 30, [['t', 'since']]))
  await sql`update standing_relays set visited_at = visited_at - 900`
  await expect.poll(heard).toHaveLength(2)
  const [link] = /#\/backup\S+/.exec(heard().find((text) => text.includes('it had 900 follows, and now has 0')))

  const { page, text, shows, press } = await phone(link)
  await shows('Open my signer app', 'pairing')
  const pairing = await page.getByRole('link', { name: 'Open my signer app' }).getAttribute('href')
  const signer = await ndkSigner(key, new URL(pairing).searchParams.get('relay'))
  await signer.open(pairing)
  await shows(/Brings back 900.*2 other tags.*come back too.*1 other tag more/s, 'difference')

  // The bot's home relay takes it, and is none of hers.
  own[0].set({ write: () => 'blocked: not today' })
  own[1].set({ intercept: ([verb, event], peer) => verb === 'EVENT' && !void peer.send(['OK', event.id, true, '']) })
  await press('Sign and publish')
  await shows(/Not back.*did not take it: blocked: not today/s, 'refused')
  expect(await text()).toMatch(/does not give the list back.*not one of yours\) took it/s)
  for (const each of own) each.set({ write: undefined, intercept: undefined })
  await press('Sign and publish')
  await shows(/It is back\s+on 2 of your 2 relays/, 'back')
  for (const each of own) expect(each.find({ kinds: [3] })).toMatchObject([{ tags: [...whole.tags, ['t', 'since']] }])
  expect(heard()).toHaveLength(2)
})

browserTest(
  'by a bunker address, a person adds their messages, and finds their restore again after a reload',
  async () => {
    const key = makeKey()
    const [sent, received] = [makeEvent({ kind: 4 }, key), makeEvent({ kind: 1059, tags: [['p', key.pubkey]] })]
    const notes = makeEvents(6, () => ({ key }))
    const own = await relay({ events: notes })
    const inbox = await relay({ events: [sent, received], auth: 'read', members: [key.pubkey] })
    const npub = npubEncode(key.pubkey)
    const { page, text, shows, press } = await phone('#/backup')

    await page.getByLabel('Your npub').fill(npub.slice(0, -1))
    await press('Back up')
    await shows('a wrong or missing character')
    await page.getByLabel('Your npub').fill(npub)
    await press('Back up')
    await shows(/No event of that key was found.*No relay list/s, 'nothing')
    own.add(relayList(key, [own]), makeEvent({ kind: 10050, tags: [['relay', inbox.url]] }, key))
    await page.getByLabel('A relay that you use').fill(own.url)
    await press('Ask it')
    await shows(/Saved\s+8 events/)

    await press('Sign to add your messages')
    await page.getByLabel('Bunker address').fill((await ndkSigner(key, (await relay()).url)).bunkerUrl)
    const [download] = await Promise.all([page.waitForEvent('download'), press('Connect')])
    const file = readFileSync(await download.path(), 'utf8')
      .trim()
      .split('\n')
    expect(idsOf(file.map((line) => JSON.parse(line)))).toEqual(idsOf([...own.find(), sent, received]))
    await shows('1 message that you signed and 1 addressed to you')

    const slow = await relay({ write: () => (slow.find().length < 3 ? undefined : 'rate-limited: slow down') })
    await page.getByLabel('Relays to restore to').fill(slow.url)
    await press('Restore')
    await shows(/Nothing has been sent yet.*8 events to send/s, 'preview')
    expect(slow.written).toEqual([])
    await press('Send them')
    await shows(/[23] of 8 events done/)
    await page.reload()
    await shows(/[23] of 8 events done/, 'running')
    slow.set({ write: undefined })
    await shows('took 8')

    await page.getByLabel('Your npub').fill(npubEncode(makeKey().pubkey))
    expect(await text()).not.toMatch(/took 8|Saved/)
  },
)
