// Someone who writes to the demo's bot, and runs a relay that goes down meanwhile.
import { pause } from '../src/runtime/clock.js'
import { correspondent } from '../test/support/correspondent.js'
import { connectCustomer } from '../test/support/customer.js'
import { makeEvent, makeEvents } from '../test/support/events.js'
import { startRelay } from '../test/support/relay.js'
import type { startThirdPartyRelay } from '../test/support/third-party-relay.js'

const PATIENCE_MS = 60_000

type Home = Awaited<ReturnType<typeof startThirdPartyRelay>>

export async function converse(home: Home, botKey: string, stopped: AbortSignal): Promise<void> {
  const person = correspondent(botKey)
  const relay = await startRelay({ events: makeEvents(25, () => ({ key: person.key })) })
  const client = await connectCustomer(home.url)
  const heard = new Set<string>()

  async function hear(): Promise<void> {
    for (const startedAt = Date.now(); Date.now() - startedAt < PATIENCE_MS; await pause(100, stopped)) {
      stopped.throwIfAborted()
      const text = person.read(home).find((message) => !heard.has(message))
      if (text === undefined) continue
      heard.add(text)
      return console.log(text.replace(/^/gm, '  < '))
    }
    throw new Error('the bot did not write')
  }

  async function say(text: string): Promise<void> {
    console.log(`\n  > ${text}`)
    await client.send(person.write(text))
    await hear()
  }

  /** Anybody's check counts, which spares the demo five minutes' wait for the watch's own. */
  async function happen(what: string, change: () => Promise<unknown>): Promise<void> {
    console.log(`\n  (${what})`)
    await Promise.all([change(), pause(2000, stopped)])
    await client.ask(5760, [
      ['i', relay.url],
      ['param', 'max_age', '0'],
    ])
    await hear()
  }

  console.log('\nA conversation by NIP-17 direct message:')
  await client.send(makeEvent({ kind: 10002, tags: [['r', relay.url]] }, person.key))
  await say(`check ${relay.url}`)
  await say('backup')
  await say(`watch ${relay.url}`)
  await happen('the relay stops', () => relay.stop())
  await happen('it starts again', () => relay.start())
  await say('unwatch')
  client.close()
}
