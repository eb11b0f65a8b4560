import { expect, test } from 'vitest'
import { now } from '../../src/runtime/clock.js'
import { isFinal, makeRequest, tag } from '../support/customer.js'
import { makeKey } from '../support/events.js'
import { sharedProvider } from '../support/provider.js'

const { bot, customer, relay, sql } = await sharedProvider({
  settings: { dvm: { rate_limit: { per_minute: 5, per_host_per_minute: 8 }, max_queued: 60 } },
})
const client = await customer(bot.relayUrl)
const outcome = (answer) => (typeof answer === 'string' ? answer.split(':')[0] : 'result')
const tally = (words) =>
  Object.fromEntries([...new Set(words)].map((word) => [word, words.filter((w) => w === word).length]))

test('a flood gets one rate-limited reply, and others are still served', async () => {
  const key = makeKey()
  const flood = Array.from({ length: 100 }, (_, n) => makeRequest(5762, [], key, { created_at: now() - 30 * n }))
  const oks = await Promise.all(flood.map(client.send))
  expect(tally(oks.map(({ ok, message }) => (ok ? 'taken' : outcome(message))))).toEqual({
    taken: 6,
    'rate-limited': 94,
  })
  const finals = () => flood.flatMap(client.replies).filter(isFinal)
  await expect
    .poll(() => tally(finals().map((event) => outcome(tag(event, 'status')?.[2]))))
    .toEqual({ result: 5, 'rate-limited': 1 })
  expect(await client.ask(5762, [])).toHaveProperty('monitors')
})

test('new keys cannot turn the bot on one host', async () => {
  const target = await relay({ host: '127.0.4.1' })
  const answers = await Promise.all(
    Array.from({ length: 14 }, (_, n) => client.ask(5760, [['i', `${target.url}/${n}`]])),
  )
  expect(tally(answers.map(outcome))).toEqual({ result: 8, 'rate-limited': 6 })
})

test('equal checks are shared, and so are not limited', async () => {
  const target = await relay({ host: '127.0.4.2', delay: { read: 300 } })
  const answers = await Promise.all(Array.from({ length: 20 }, () => client.ask(5760, [['i', target.url]])))
  expect(tally(answers.map(outcome))).toEqual({ result: 20 })
  expect(target.requests.filter(({ upgrade }) => upgrade)).toHaveLength(1)
})

test('new keys fill half of the queue at most, and a regular gets past them', async () => {
  const regular = makeKey()
  await client.ask(5762, [], regular)
  await sql`update jobs set received_ms = received_ms - 7200000 where customer = decode(${regular.pubkey}, 'hex')`
  const hanging = await relay({ host: '127.0.4.3', silent: true })
  await Promise.all(Array.from({ length: 90 }, () => client.send(makeRequest(5760, [['i', hanging.url]]))))
  expect(await sql`select count(*) from jobs where finished_ms is null`).toEqual([{ count: 30 }])
  const input = [['i', (await relay({ host: '127.0.4.4' })).url]]
  expect(await client.ask(5760, input, regular)).toMatchObject({ relays: [{ online: true }] })
  expect(await client.ask(5762, [])).toHaveProperty('monitors')
})
