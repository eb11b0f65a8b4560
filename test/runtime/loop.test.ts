import { Socket } from 'node:net'
import { expect, onTestFinished, test } from 'vitest'
import { Cycles } from '../../src/runtime/cycles.js'
import { Manager } from '../../src/runtime/manager.js'
import { Problem } from '../../src/runtime/problem.js'
import { LostTouch } from '../../src/store/database.js'
import { openPool } from '../../src/store/queue/queue-pool.js'
import { testApi } from '../support/api.js'
import { testContext } from '../support/context.js'

const HOUR_MS = 3_600_000
const [WARN, ERROR] = [40, 50]

/** A component named `a` with one loop, under a manager. */
async function looping(plan) {
  const context = await testContext()
  const { log, metrics, supervisor } = context
  const manager = new Manager(log, new Cycles(log, metrics), supervisor)
  const background = supervisor.begin('a')
  const steps = []
  const loop = background.loop({
    name: 'counting',
    everyMs: HOUR_MS,
    ...plan,
    async step(signal) {
      const count = steps.push(signal)
      return plan.step?.({ ...context, count })
    },
  })
  await manager.add('a', { enable() {}, disable: (deadline) => background.stop(deadline) })
  await manager.enable('a')
  onTestFinished(() => manager.close())
  const said = (level) => context.logs.filter((line) => line.component === 'a' && line.level === level)
  return { ...context, manager, loop, steps, said, health: () => manager.statuses().a }
}

test('a loop is woken by its owner and by a notification', async () => {
  const { db, loop, steps } = await looping({ wakeOn: ['news'] })
  await expect.poll(() => steps).toHaveLength(1)
  loop.wake()
  await expect.poll(() => steps).toHaveLength(2)
  await db.sql.notify('news', '')
  await expect.poll(() => steps).toHaveLength(3)
})

test('a step may ask for another at once, or end the loop', async () => {
  const { loop, steps } = await looping({ step: async ({ count }) => (count < 3 ? { waitMs: 0 } : 'finished') })
  await loop.done
  expect(steps).toHaveLength(3)
})

test('a mistake in SQL is one error in the log, shows in health, and the loop goes on', async () => {
  const { db, steps, said, health } = await looping({ step: async ({ db }) => void (await db.sql`select from later`) })
  await expect.poll(() => steps.length).toBeGreaterThan(1)
  expect(health()).toMatchObject({ status: 'degraded', detail: 'counting failed; the log has the cause' })
  expect(said(ERROR)).toMatchObject([{ msg: 'counting failed', err: { code: '42P01' } }])
  await db.sql`create table later ()`
  await expect.poll(health).toEqual({ state: 'enabled', status: 'ok' })
})

async function cutQueueConnection(url) {
  const sockets = []
  const pool = openPool(
    url,
    () => {},
    () => sockets[sockets.push(new Socket()) - 1],
  )
  const client = await pool.connect()
  const sleeping = client.query('select pg_sleep(30)')
  for (const socket of sockets) socket.destroy()
  await sleeping.finally(() => client.release(true))
}

/** It fails in either way: a beat may have put the process back by now. */
async function leaseAsDead({ cluster }) {
  await (await cluster.lease(['work'])).release()
  throw new LostTouch()
}

test.each([
  ['an outage', ({ db }) => db.sql`select pg_terminate_backend(pg_backend_pid())`, 0],
  ["a cut in the queue's connection", ({ db }) => cutQueueConnection(db.url), 0],
  ['being taken for dead', (context) => context.db.sql`delete from processes`.then(() => leaseAsDead(context)), 0],
  ['a refusal', () => Promise.reject(new Problem('unavailable', 'the signer is away')), 1],
])('%s is no bug, and is tried again', async (_, step, warnings) => {
  const { steps, said, health } = await looping({ step })
  await expect.poll(() => steps.length).toBeGreaterThan(1)
  expect([health().status, said(ERROR).length, said(WARN).length]).toEqual(['ok', 0, warnings])
})

test('a stop aborts a step, and leaves one that hangs behind at the deadline', async () => {
  const { manager, steps, health } = await looping({ step: () => new Promise(() => {}) })
  await expect.poll(() => steps).toHaveLength(1)
  await manager.disable('a')
  expect([steps[0].aborted, health()]).toEqual([true, { state: 'disabled' }])
})

test('a mistake in the SQL of a route is HTTP 500, an error in the log, and shows in health', async () => {
  const { context, call } = await testApi()
  await context.db.sql`alter table monitors rename to lost`
  expect(await call('/monitors')).toMatchObject({ status: 500, body: { error: { code: 'internal' } } })
  expect(context.logs).toContainEqual(expect.objectContaining({ level: ERROR, component: 'api' }))
  expect(context.supervisor.trouble('api')).toBe('serving /monitors failed; the log has the cause')
})
