import { randomBytes } from 'node:crypto'
import { expect, test } from 'vitest'
import { LIMITS } from '../../../src/services/relay/limits.js'
import { insertEvents } from '../../../src/store/archive/events.js'
import { toColumns } from '../../../src/verifier/event-columns.js'
import { idsOf, makeEvent, makeEvents, makeKey } from '../../support/events.js'
import { lower, ownRelay } from './own-relay.js'

test('a subscriber hears what another process archives after its page: what matches, and each once', async () => {
  const here = await ownRelay()
  const there = await ownRelay({ beside: here.context })
  const [before, newest, later, last] = makeEvents(4)
  await there.archive([before, newest])
  const client = await here.connect()
  const { id } = await client.query({ kinds: [1, 6760], limit: 1 }, { kinds: [1], '#t': ['a'] })
  const [result, backfilled] = [makeEvent({ kind: 6760 }), makeEvent({ created_at: 5, tags: [['t', 'a']] })]
  await there.own([result])
  await expect.poll(() => client.eventsOf(id)).toHaveLength(2)
  for (const events of [[later, makeEvent({ kind: 7 })], [later, result], [backfilled], [last]])
    await there.archive(events)
  await expect.poll(() => client.eventsOf(id)).toEqual([newest, result, later, backfilled, last])
})

test('what is archived while a page is sought comes after its EOSE, and is not lost', async () => {
  const { connect, archive, sql } = await ownRelay()
  const [old, profile, during] = [makeEvent(), makeEvent({ kind: 0 }), makeEvent({ created_at: 5 })]
  await archive([old, profile])
  const client = await connect()
  await sql.begin(async (transaction) => {
    await transaction`lock table own_events`
    client.send('REQ', 'q', { kinds: [1] }, { kinds: [0] })
    await expect
      .poll(
        async () =>
          (
            await sql`select from pg_locks where not granted
      and database = (select oid from pg_database where datname = current_database())`
          ).length,
      )
      .toBe(1)
    await archive([during])
  })
  await expect.poll(() => idsOf(client.eventsOf('q'))).toEqual(idsOf([old, profile, during]))
  const page = client.heard
    .slice(
      0,
      client.heard.findIndex(([verb]) => verb === 'EOSE'),
    )
    .map(([, , event]) => event)
  expect(page.map(({ created_at }) => created_at)).toEqual(
    page.map(({ created_at }) => created_at).sort((a, b) => b - a),
  )
})

test('a subscriber that reads more slowly than a backfill loses nothing, and holds up no other', async () => {
  lower({ unsentBytes: { ...LIMITS.unsentBytes, perConnection: 2 ** 20 } })
  const { connect, archive, context } = await ownRelay()
  const [slow, other] = [await connect(), await connect()]
  const [behind, level] = [await slow.query({}), await other.query({ kinds: [7] })]
  slow.ws.pause()
  const content = randomBytes(300_000).toString('base64')
  const events = Array.from({ length: 24 }, () => ({ ...makeEvent(), content }))
  const [reaction, secret] = [makeEvent({ kind: 7 }), makeEvent({ kind: 4 }, makeKey())]
  for (const batch of [events, [secret], [reaction]]) await archive(batch)
  await expect.poll(() => other.eventsOf(level.id)).toEqual([reaction])
  slow.ws.resume()
  await expect.poll(() => idsOf(slow.eventsOf(behind.id))).toEqual(idsOf([...events, reaction]))
  expect((await context.metrics.getSingleMetric('relaysonde_relay_dropped_total').get()).values).toEqual([])
})

test('what is archived while the database connections are cut still reaches its subscriber', async () => {
  const { sql, connect } = await ownRelay()
  const client = await connect()
  const { id } = await client.query({ kinds: [1] })
  const note = makeEvent()
  await sql.begin(async (transaction) => {
    await insertEvents(transaction, toColumns([note]))
    await transaction`select pg_terminate_backend(pid) from pg_stat_activity
      where datname = current_database() and pid <> pg_backend_pid()`
  })
  await expect.poll(() => client.eventsOf(id)).toEqual([note])
})
