import { type ChildProcess, fork } from 'node:child_process'
import { once } from 'node:events'
import { pause } from '../../src/runtime/clock.js'
import { installation } from '../../test/support/bot.js'
import { makeRequest } from '../../test/support/customer.js'
import { makeKey } from '../../test/support/events.js'
import { corpusOf } from './corpus.js'
import { connect } from './job-client.js'
import { type Part, percentile, seconds } from './measure.js'
import { serveCorpus } from './source.js'

const IN_FLIGHT = 50
const UNLIMITED = 10_000_000

const jobs: Part = async ({ scale }) => {
  const children: ChildProcess[] = []
  const peer = async (...args: string[]): Promise<string> => {
    children.push(fork(new URL('./job-peers.ts', import.meta.url), args, { execArgv: ['--import', 'tsx'] }))
    return (await once(children.at(-1), 'message'))[0]
  }
  const relay = await peer()
  const bare = await peer(relay)
  const site = installation({
    nostr: { relays: [relay] },
    synchronizer: { enabled: false },
    dvm: { rate_limit: { per_minute: UNLIMITED, total_per_minute: UNLIMITED } },
  })
  const corpus = corpusOf(Math.round(100_000 * scale))
  const source = await serveCorpus(corpus, site.path)
  try {
    const bot = await site.start()
    const { ask, close } = await connect(relay)
    const keys = Array.from({ length: 20 }, () => makeKey())
    // Signed ahead, so that the client takes no time from the others.
    const requests = (count: number, provider = bot.pubkey) =>
      Array.from({ length: Math.ceil(count) }, (_, n) => makeRequest(5762, [['p', provider]], keys[n % keys.length]))
    const drain = (list) =>
      Promise.all(
        Array.from({ length: IN_FLIGHT }, async () => {
          while (list.length > 0) await ask(list.pop())
        }),
      )
    await Promise.all([drain(requests(1000 * scale)), drain(requests(200, bare))])

    // In turns and with a pause, so that both meet the same machine, and neither the other's last writes.
    const [ours, theirs] = [[], []]
    const bareRequests = requests(300, bare)
    for (const request of requests(300)) {
      ours.push((await ask(request)).ms)
      await pause(20)
      theirs.push((await ask(bareRequests.pop())).ms)
      await pause(20)
    }

    const load = requests(10_000 * scale)
    const rate = load.length / (await seconds(() => drain(load)))

    const spare = requests(3000)
    const syncing = ask(
      makeRequest(5761, [
        ['i', source.negentropy],
        ['param', 'since', '0'],
        ['p', bot.pubkey],
      ]),
    )
    let isSyncing = true
    void syncing.then(() => {
      isSyncing = false
    })
    const during = []
    for (; isSyncing && spare.length > 0; await pause(25)) during.push(ask(spare.pop()))
    const sync = await syncing
    if (JSON.parse(sync.content).stored !== corpus.count) throw new Error(`the sync fell short: ${sync.content}`)
    const loaded = (await Promise.all(during)).map(({ ms }) => ms)
    close()
    await bot.stop()

    const [median, bareMedian] = [percentile(ours, 0.5), percentile(theirs, 0.5)]
    return [
      { name: 'bare nostr-tools responder, median', value: bareMedian, unit: 'ms' },
      { name: 'list-monitors, median', value: median, unit: 'ms' },
      { name: 'list-monitors against the bare responder', value: median / bareMedian, unit: 'x', atMost: 3 },
      { name: `sustained, ${IN_FLIGHT} in flight`, value: rate, unit: 'jobs/s', atLeast: 200 },
      { name: `p99 of ${loaded.length} jobs during a sync`, value: percentile(loaded, 0.99), unit: 'ms', atMost: 250 },
      { name: 'that sync', value: corpus.count / (sync.ms / 1000), unit: 'events/s' },
    ]
  } finally {
    source.stop()
    for (const child of children) child.kill()
    await site.remove()
  }
}

export default jobs
