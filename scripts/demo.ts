// The real bot and a handful of local relays, with no network. `--stay` keeps them up.

import { once } from 'node:events'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { stopSignal } from '../src/cli/command.js'
import { pause } from '../src/runtime/clock.js'
import { installation } from '../test/support/bot.js'
import { isGenuine, makeEvents } from '../test/support/events.js'
import { startRelay } from '../test/support/relay.js'
import { startThirdPartyRelay } from '../test/support/third-party-relay.js'
import { converse } from './demo-conversation.js'
import { askWithNdk } from './demo-customer.js'
import { inventHistory, otherMonitor } from './demo-history.js'

const stopped = stopSignal()
const named = (name: string, software: string, ...nips: number[]) => ({
  name,
  software,
  supported_nips: [1, 11, ...nips],
})
const capped = await startRelay({
  events: makeEvents(1500),
  cap: 100,
  nip11: named('Capped', 'demo-archive', 45, 50, 77),
})
const slow = await startRelay({
  events: makeEvents(60),
  delay: { open: 300, read: 200, write: 400 },
  nip11: named('Slow', 'demo', 45),
})
const guarded = await startRelay({
  events: makeEvents(20),
  auth: 'all',
  nip11: {
    ...named('Members only', 'demo', 42),
    limitation: { auth_required: true, max_subscriptions: 20 },
    contact: 'mailto:relay@example.com',
    fees: { admission: [{ amount: 21_000, unit: 'msats' }] },
  },
})
const dead = await startRelay({})
await dead.stop()
const home = await startThirdPartyRelay({
  events: [...makeEvents(40), ...otherMonitor([capped, slow, guarded].map(({ url }) => url))],
})

const relays = [
  [home.url, '@nostr-relay/core; the home relay, on which the jobs are sent'],
  [capped.url, 'holds 1,500 events, silently sends 100 at most, and claims two NIPs that it lacks'],
  [slow.url, 'slow'],
  [guarded.url, 'wants AUTH'],
  [dead.url, 'dead'],
]
console.log(`Local relays:\n${relays.map(([url, what]) => `  ${url}  ${what}`).join('\n')}`)

const site = installation({
  nostr: { relays: [home.url], nip66_relays: [home.url] },
  seed: { enabled: true, file_path: 'seeds.txt' },
})
writeFileSync(join(site.path, 'seeds.txt'), [home, slow, guarded, dead].map(({ url }) => url).join('\n'))

async function ask(...words: string[]): Promise<void> {
  stopped.throwIfAborted()
  console.log(`\n$ relaysonde ask ${words.join(' ')}`)
  const { code, stdout, stderr } = await site.run(['ask', ...words, '--relay', home.url])
  if (code !== 0) throw new Error(stderr)
  console.log(stdout.trimEnd())
}

try {
  const bot = await site.start()
  console.log(`\nThe bot runs at ${bot.url}. "ask" checks the signature of each answer.`)
  await ask('sync-range', capped.url)
  await ask('check-relay', capped.url, slow.url, guarded.url, dead.url)
  await ask('audit-relay', capped.url)
  await ask('list-monitors', bot.pubkey)
  const { request, result } = await askWithNdk(home.url, 5760, [['i', slow.url, 'url']])
  if (!isGenuine(result) || result.pubkey !== bot.pubkey)
    throw new Error("the result does not have the bot's signature")
  const [{ online, rtt }] = JSON.parse(result.content).relays
  console.log(`\nAn app written with NDK sends kind ${request.kind} with the tags ${JSON.stringify(request.tags)}.`)
  console.log(`The signed kind ${result.kind} says ${JSON.stringify({ online, rtt })}.`)
  await inventHistory(await site.postgres().start())

  const reports = () => home.find({ kinds: [30166], authors: [bot.pubkey], '#d': [`${slow.url}/`] })
  for (let tries = 0; reports().length === 0 && tries < 300; tries++) await pause(100)
  const [report] = reports()
  if (!report || !isGenuine(report)) throw new Error('no signed kind 30166 reached the home relay')
  const oneTagALine = JSON.stringify(report, null, 2).replace(
    /\[\s+("[^\]]*?)\s+\]/g,
    (_, items) => `[${items.replace(/\s*\n\s*/g, ' ')}]`,
  )
  console.log(`\nWhat it published about the slow relay, signature checked:\n${oneTagALine}`)

  await converse(home, bot.pubkey, stopped)

  if (process.argv.includes('--stay')) {
    console.log(
      `\nOpen ${bot.url} in a browser; the past week and the second monitor are made up. Ctrl-C ends the demo.`,
    )
    if (!stopped.aborted) await once(stopped, 'abort')
  } else console.log('\n"npm run demo -- --stay" keeps it up, with the status page.')
  await bot.stop()
} catch (error) {
  if (!stopped.aborted) throw error
} finally {
  await site.remove()
}
process.exit()
