import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { nsecEncode } from 'nostr-tools/nip19'
import { inject, test } from 'vitest'
import { startBunker } from '../support/bunker.js'
import { makeKey } from '../support/events.js'
import { LIST, rig } from '../support/rig.js'

const hexOf = ({ secret }: { secret: Uint8Array }) => Buffer.from(secret).toString('hex')
const [key, wallet] = [makeKey(), makeKey()]
const nsec = nsecEncode(key.secret)
const PASSWORD = 'tr0ub4dor'
/** Pieces from the middle, so that a secret that is cut short or changed at an end is still found. */
const PIECES = [hexOf(key).slice(8, 24), nsec.slice(10, 26), hexOf(wallet).slice(8, 24), PASSWORD]
const leaksIn = (text: string, more: string[] = []) => [...PIECES, ...more].filter((piece) => text.includes(piece))

test.concurrent('a bot in trouble shows no secret in its log, on a route or to a command', async (context) => {
  const { expect, install, relay, ask, answersTo } = await rig(context)
  const walletRelay = await relay({ write: () => `blocked: ${hexOf(wallet)} is not known` })
  const site = install(
    { dvm: { prices: { 'list-monitors': 1000 } } },
    {
      LOG_LEVEL: 'trace',
      NOSTR_PRIVATE_KEY: nsec,
      NWC_URL: `nostr+walletconnect://${wallet.pubkey}?relay=${walletRelay.url}&secret=${hexOf(wallet)}`,
    },
  )
  const bot = await site.start()
  const routes = ['/', '/health', '/metrics', '/relays', '/monitors', '/policy', '/openapi.json']
  const read = () => Promise.all(routes.map(async (route) => (await fetch(bot.url + route)).text()))
  const request = ask(LIST)
  await expect.poll(() => answersTo(request)).toHaveLength(1)
  const shown = [await read(), answersTo(request), await site.run(['status']), await site.run(['config'])]
  await site.postgres().stop()
  shown.push(await read())
  await bot.stop()
  const file = (name: string) => readFileSync(join(site.dataDir, name), 'utf8').trim()
  const everything = JSON.stringify([shown, bot.logs, await bot.stderr, file('postgres.log')])
  expect(leaksIn(everything, [file('postgres.password')])).toEqual([])
})

test.concurrent.for([
  ['NOSTR_PRIVATE_KEY', `${nsec}x`, /NOSTR_PRIVATE_KEY/],
  ['NOSTR_BUNKER_URL', `bunker://short?secret=${PASSWORD}`, /NOSTR_BUNKER_URL/],
  ['NWC_URL', `nostr+walletconnect://short?secret=${hexOf(wallet)}`, /NWC_URL/],
  ['DATABASE_URL', `postgres://relaysonde:${PASSWORD}%22@SERVER/postgres`, /password authentication failed/],
  ['DATABASE_URL', `postgres://SERVER/${PASSWORD}@SERVER/postgres`, /%2F/],
  ['DATABASE_URL', `host=127.0.0.1 password=${PASSWORD}`, /DATABASE_URL/],
  ['RELAYSONDE_CONFIG', nsec, /no such file/],
] as const)('a wrong %s is refused without being repeated (%#)', async ([name, value, reason], context) => {
  const { expect, install } = await rig(context)
  const typed = value.replaceAll('SERVER', new URL(inject('postgresUrl')).host)
  const { code, stdout, stderr } = await install({}, { LOG_LEVEL: 'trace', [name]: typed }).run(['start'])
  expect(code).toBeGreaterThan(0)
  expect(stderr).toMatch(reason)
  expect(leaksIn(stdout + stderr)).toEqual([])
})

test.concurrent('a remote signer that quotes the secret cannot have it shown', async (context) => {
  const { expect, install } = await rig(context)
  const bunker = await startBunker(key)
  context.onTestFinished(() => bunker.relay.stop())
  const url = bunker.url.replace(/secret=.*/, `secret=${PASSWORD}`)
  const { stdout, stderr } = await install({}, { LOG_LEVEL: 'trace', NOSTR_BUNKER_URL: url }).run(['start'])
  expect(stderr).toMatch(/the remote signer refused: unknown client/)
  expect(leaksIn(stdout + stderr)).toEqual([])
})
