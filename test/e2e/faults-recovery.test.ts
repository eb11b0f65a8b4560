import { randomBytes } from 'node:crypto'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { test, vi } from 'vitest'
import { digestOf } from '../../src/shapes/event-chunks.js'
import { idsOf, makeEvents } from '../support/events.js'
import { signalPostgres, THREAD_KILLED, THREAD_KILLER, unreliablePath } from '../support/faults.js'
import { CHECK, hasLogged, LIST, rig, SYNC } from '../support/rig.js'
import { mountSmallDisk } from '../support/small-disk.js'

vi.setConfig({ testTimeout: 240_000 })

test.concurrent('a job in flight gets one true answer through each kind of death', async (context) => {
  const { expect, install, ask, resultOf, answersTo, holdingRelay, open } = await rig(context)
  const site = install({}, { NODE_OPTIONS: THREAD_KILLER })
  let bot = await site.start()
  const postmaster = () => site.postgres().running().pid
  const restart = async (alsoKill?: () => unknown) => {
    const ended = bot.stop('SIGKILL')
    alsoKill?.()
    await ended
    bot = await site.start()
  }
  const deaths = {
    'the bot': () => restart(),
    'the bot and Postgres': () => restart(() => signalPostgres(postmaster(), 'SIGKILL')),
    'Postgres, restarted': () => site.postgres().stop(),
    'the postmaster alone': () => process.kill(postmaster(), 'SIGKILL'),
    'a worker thread': () => bot.child.kill('SIGUSR2'),
  }
  const requests = []
  for (const [name, strike] of Object.entries(deaths)) {
    const events = makeEvents(50)
    const source = await holdingRelay({ events })
    const request = ask(SYNC, source.url)
    requests.push(request)
    await source.reached()
    await strike()
    source.release()
    expect(await resultOf(request), name).toMatchObject({ complete: true, digest: digestOf(idsOf(events)) })
  }
  const sql = open(await site.postgres().start())
  await expect.poll(() => hasLogged(bot, THREAD_KILLED)).toBe(true)
  await expect.poll(() => sql`select from outbox`).toHaveLength(0)
  expect(await sql`select from events where kind = 1`).toHaveLength(250)
  expect(requests.flatMap(answersTo)).toHaveLength(5)
})

test.concurrent('a full disk loses nothing, and work goes on when there is room', async (context) => {
  const { expect, install, ask, resultOf, relay } = await rig(context)
  const site = install()
  const disk = mountSmallDisk(site.dataDir)
  if (!disk) return context.skip('mounting a tmpfs is not allowed here')
  context.onTestFinished(() => site.end().then(disk.unmount))
  const bot = await site.start()

  disk.fill()
  const requests = Array.from({ length: 10 }, () => ask(LIST, undefined, { pad: randomBytes(2000).toString('hex') }))
  // Any loop may be the first to meet the full disk, so a line in the log does not show that a request has.
  const health = async () => (await fetch(`${bot.url}/health`)).json()
  await expect.poll(async () => (await health()).components.dvm.detail).toMatch(/disk is full/)
  await expect.poll(() => hasLogged(bot, 'No space left')).toBe(true)
  // Postgres ends when it cannot write its log, and may leave its lock file empty.
  signalPostgres(site.postgres().running().pid, 'SIGKILL')
  writeFileSync(join(site.dataDir, 'postgres', 'postmaster.pid'), '')
  disk.fill()
  await expect.poll(async () => (await fetch(`${bot.url}/health`)).status).toBe(503)

  disk.free()
  for (const request of requests) await resultOf(request)
  const source = await relay({ events: makeEvents(50) })
  await expect.poll(async () => await resultOf(ask(SYNC, source.url))).toMatchObject({ complete: true, found: 50 })
})

test.concurrent('home relays that go away or fall silent get their answers in the end', async (context) => {
  const { expect, home, install, ask, resultOf, holdingRelay, database } = await rig(context)
  const { url, sql } = await database()
  await install({ database: { url } }).start()
  const target = await holdingRelay()
  const inFlight = ask(CHECK, target.url)
  await target.reached()
  await home.stop()
  target.release()
  const sentMeanwhile = ask(LIST)
  await expect.poll(() => sql`select from jobs where state = 'done'`).toHaveLength(1)
  await home.start()
  await Promise.all([inFlight, sentMeanwhile].map(resultOf))

  home.silenceConnections()
  await resultOf(ask(LIST))
  await expect.poll(() => sql`select from outbox`).toHaveLength(0)
})

test.concurrent('database connections that are cut mid-transaction, or left half-open, lose no job', async (context) => {
  const { expect, install, ask, resultOf, database } = await rig(context)
  const { url, sql } = await database()
  const path = await unreliablePath(url)
  context.onTestFinished(path.stop)
  const bot = await install({ database: { url: path.url } }).start()
  // The job's row has its answer by then, and nothing has committed.
  await sql.unsafe(`
    create sequence cuts;
    create function cut() returns trigger language plpgsql as
      $$ begin perform pg_terminate_backend(pg_backend_pid()) where nextval('cuts') <= 2; return new; end $$;
    create trigger cut after insert on own_events for each row when (new.kind = 6762) execute function cut()`)
  await resultOf(ask(LIST))
  expect(await sql`select from cuts where last_value = 3`).toHaveLength(1)

  path.silence()
  await resultOf(ask(LIST))
  await expect.poll(async () => (await fetch(`${bot.url}/health`)).status).toBe(200)
})
