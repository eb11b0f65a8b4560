import { expect, test } from 'vitest'
import { POOLS } from '../../src/jobs/tasks.js'
import { noise } from '../support/archive.js'
import { makeRequest, statusOf, tag } from '../support/customer.js'
import { makeEvents, makeKey } from '../support/events.js'
import { sharedProvider } from '../support/provider.js'

const { bot, client, relay, site, sql } = await sharedProvider({
  settings: { storage: { max_size: '80MB' }, search: { enabled: false } },
})

test("a slow sync gives its worker to a newcomer's, and ends later with all that it found", async () => {
  let isStalling = true
  const stalled = await Promise.all(
    Array.from({ length: POOLS['job-sync-new'].workers }, async (_, n) => {
      const events = makeEvents(3, () => ({ key: makeKey() }))
      // The events come, and the EOSE does not.
      const intercept = ([verb, id], peer) => {
        if (!isStalling || verb !== 'REQ') return false
        for (const event of events) peer.send(['EVENT', id, event])
        return true
      }
      const source = await relay({ host: `127.0.6.${n + 1}`, events, intercept })
      return { source, request: makeRequest(5761, [['i', source.url]]) }
    }),
  )
  await Promise.all(stalled.map(({ request }) => client.send(request)))
  await expect.poll(() => stalled.every(({ source }) => source.received.some(([verb]) => verb === 'REQ'))).toBe(true)
  const quick = await relay({ host: '127.0.6.99', events: makeEvents(2) })
  expect(await client.ask(5761, [['i', quick.url]])).toMatchObject({ found: 2, complete: true })
  const told = () => stalled.flatMap(({ request }) => client.replies(request)).map((event) => tag(event, 'status')?.[2])
  await expect.poll(told).toContainEqual(expect.stringContaining('it will go on later'))
  const { components } = await (await fetch(`${bot.url}/health`)).json()
  expect(components.dvm.oldestWaitingSeconds).toBeGreaterThanOrEqual(0)

  isStalling = false
  for (const { source } of stalled) source.dropConnections()
  for (const { request } of stalled) {
    expect(await client.answer(request)).toMatchObject({ found: 3, stored: 3, complete: true })
  }
})

test('chunks go once to a host that is named five times, stop at the share, and show in usage', async () => {
  const key = makeKey()
  const source = await relay({ events: makeEvents(30, (n) => ({ content: noise(40_000, n) })) })
  const named = await relay({ host: '127.0.6.100' })
  const paths = [1, 2, 3, 4, 5].map((path) => `${named.url}/${path}`)
  const ask = async () => {
    const tags = [
      ['i', source.url],
      ['output', 'application/x-ndjson'],
      ['relays', ...paths],
    ]
    const request = makeRequest(5761, tags, key)
    await client.send(request)
    await client.reply(request, 'success')
    return (await client.answer(request)).delivery
  }
  const deliveries = [await ask(), await ask(), await ask()]
  expect(deliveries[0]).toMatchObject({ chunks: 30, events: 30 })
  expect(deliveries[2]).toMatchObject({
    chunks: 0,
    relay: bot.relayUrl,
    limit: expect.stringMatching(/^your share of the room for jobs is used up; try again in \d+ minutes$/),
  })
  await expect.poll(() => named.written.filter((event) => statusOf(event) === 'success').length).toBe(3)
  expect(new Set(named.requests.map(({ url }) => url))).toEqual(new Set(['/1']))
  expect(bot.logs.map(({ msg }) => msg)).toContainEqual(expect.stringMatching(/jobs' reserve has run out. Of its 8 MB/))

  const { reserve } = JSON.parse((await site.run(['usage', '--json'])).stdout)
  const [{ bytes }] = await sql`select sum(pg_column_size(json)) as bytes from own_events where kind = 7000`
  expect(reserve).toMatchObject({ size: 8e6, customers: { 0: { pubkey: key.pubkey } } })
  expect(reserve.answerBytes).toBeGreaterThan(bytes)
  expect(reserve.customers[0].heldBytes).toBeGreaterThan(1.2e6)
})
