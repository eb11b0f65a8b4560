import { expect, test } from 'vitest'
import { now } from '../../src/runtime/clock.js'
import { encryptedRequest, isFinal, makeRequest, tag } from '../support/customer.js'
import { makeEvent, makeKey } from '../support/events.js'
import { sharedProvider } from '../support/provider.js'

const { bot, customer, home, relay, sql } = await sharedProvider({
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

test('encrypted checks are not stored, so each of them counts', async () => {
  const target = await relay({ host: '127.0.4.5' })
  const requests = Array.from({ length: 11 }, () => encryptedRequest(5760, [['i', target.url]], makeKey(), bot.pubkey))
  await Promise.all(requests.map(client.send))
  const finals = await Promise.all(requests.map(client.final))
  expect(tally(finals.map((event) => outcome(tag(event, 'status')?.[2])))).toEqual({ result: 8, 'rate-limited': 3 })
})

test('a refusal that is cut short leaves no job that could run', async () => {
  const key = makeKey()
  for (let sent = 0; sent < 5; sent++) await client.ask(5762, [], key)
  await sql`alter table own_events add constraint cut check (kind <> 7000) not valid`
  const request = makeRequest(5761, [['i', (await relay()).url]], key)
  const { ok } = await client.send(request)
  await sql`alter table own_events drop constraint cut`
  expect([ok, await sql`select from jobs where id = decode(${request.id}, 'hex')`]).toEqual([false, []])
})

test('many event inputs cost a home relay one connection', async () => {
  const lists = Array.from({ length: 9 }, () =>
    makeEvent({ kind: 10002, tags: [['r', 'ws://127.0.4.6:1']] }, makeKey()),
  )
  for (const list of lists) home[0].add(list)
  const before = home[0].requests.length
  const inputs = lists.map(({ id }) => ['i', id, 'event'])
  expect(await client.ask(5760, inputs)).toMatchObject({ relays: [{ online: false }] })
  expect(home[0].requests.length - before).toBe(1)
})

test("one customer's syncs leave workers for the others", async () => {
  const key = makeKey()
  const stalling = { intercept: () => true }
  const slow = await Promise.all([1, 2, 3, 4, 5].map((n) => relay({ host: `127.0.5.${n}`, ...stalling })))
  const requests = slow.map(({ url }) => makeRequest(5761, [['i', url]], key))
  await Promise.all(requests.map(client.send))
  const dialled = () => slow.filter(({ requests }) => requests.length > 0).length
  await expect.poll(dialled).toBeGreaterThanOrEqual(4)
  expect(await client.ask(5761, [['i', (await relay({ host: '127.0.5.6' })).url]])).toMatchObject({ complete: true })
  expect(dialled()).toBe(4)
  for (const target of slow) target.set({ intercept: undefined })
  for (const target of slow) target.dropConnections()
  for (const request of requests) expect(await client.answer(request)).toMatchObject({ complete: true })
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
