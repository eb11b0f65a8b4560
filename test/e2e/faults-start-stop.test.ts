import { chownSync, readdirSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'vitest'
import { pause } from '../../src/runtime/clock.js'
import { packagePath } from '../../src/runtime/package.js'
import { identify } from '../../src/runtime/process-identity.js'
import { LEFTOVER_PATIENCE_MS } from '../../src/store/embedded/server.js'
import { MIGRATION_LOCK } from '../../src/store/schema/migrations.js'
import { makeKey } from '../support/events.js'
import { ifAllowed, signalAll, signalPostgres, unreliablePath } from '../support/faults.js'
import { hasLogged, LIST, rig } from '../support/rig.js'
import { slowInitdb } from '../support/slow-initdb.js'

const NOBODY = 65_534

test.concurrent('a second bot is refused on the same data_dir or port, and the first goes on', async (context) => {
  const { expect, install, ask, resultOf } = await rig(context)
  const site = install()
  const bot = await site.start()
  const onFolder = await site.run(['start'])
  expect(onFolder).toMatchObject({ code: 1, stderr: expect.stringContaining(`(process ${bot.child.pid}) runs on`) })
  const other = install({ http: { port: Number(new URL(bot.url).port) } })
  expect(await other.run(['start'])).toMatchObject({ code: 1, stderr: expect.stringMatching(/in use.*http\.port/) })
  expect(readdirSync(other.dataDir)).not.toContain('postgres')
  await resultOf(ask(LIST))
})

test.concurrent('so is one in another container, which cannot see the first', async (context) => {
  const container = ifAllowed(['unshare', '--pid', '--ipc', '--fork', '--mount-proc', '--kill-child'])
  if (!container) return context.skip('making a namespace is not allowed here')
  const { expect, install, ask, resultOf } = await rig(context)
  const site = install()
  await site.start()
  const { pid } = site.postgres().running()
  const second = await site.run(['start'], '', container)
  expect(second).toMatchObject({ code: 1, stderr: expect.stringContaining('another PostgreSQL still uses') })
  await resultOf(ask(LIST))
  expect(site.postgres().running()).toMatchObject({ pid })
})

/** A first start, held where it creates its database. */
async function slowFirstStart(context) {
  const { expect, install } = await rig(context)
  const initdb = slowInitdb()
  const site = install({}, initdb.env)
  context.onTestFinished(initdb.release)
  const bot = site.spawnBot()
  await expect.poll(initdb.heldBy).toBeGreaterThan(0)
  const drafts = () => readdirSync(site.dataDir).filter((name) => /-new-/.test(name))
  expect(drafts()).toHaveLength(1)
  return { expect, site, bot, initdb, drafts }
}

test.concurrent('SIGTERM ends a first start on a slow disk, and nothing is left behind', async (context) => {
  const { expect, site, bot, initdb, drafts } = await slowFirstStart(context)
  expect(await bot.stop()).toBe(0)
  await expect.poll(() => identify(initdb.heldBy())).toBeUndefined()
  expect(drafts()).toEqual([])
  initdb.release()
  await site.start()
})

test.concurrent('after a first start is killed, the next waits for its slow initdb and clears up', async (context) => {
  const { expect, site, bot, initdb, drafts } = await slowFirstStart(context)
  await bot.stop('SIGKILL')
  const next = site.spawnBot()
  const turns = () => readdirSync(join(site.dataDir, 'run', 'database-turn'))
  await expect.poll(() => turns().some((name) => name.startsWith(`${next.child.pid}-`))).toBe(true)
  await pause(LEFTOVER_PATIENCE_MS + 500)
  initdb.release()
  await next.ready
  expect(drafts()).toEqual([])
})

test.concurrent('SIGTERM ends a bot that waits for its remote signer', async (context) => {
  const { expect, install, relay } = await rig(context)
  const query = new URLSearchParams({ relay: (await relay()).url })
  const bot = install({}, { NOSTR_BUNKER_URL: `bunker://${makeKey().pubkey}?${query}` }).spawnBot()
  await expect.poll(() => hasLogged(bot, 'waiting for the remote signer')).toBe(true)
  expect(await bot.stop()).toBe(0)
})

test.concurrent('a home relay that never answers holds up neither the start nor the stop', async (context) => {
  const { expect, install, database, relay } = await rig(context)
  const [{ url }, mute] = await Promise.all([database(), relay({ delay: { open: 600_000 } })])
  const bot = await install({ database: { url }, nostr: { relays: [mute.url] } }).start()
  expect(await bot.stop()).toBe(0)
})

test.concurrent('SIGTERM ends a bot that waits while another migrates', async (context) => {
  const { expect, install, database, open } = await rig(context)
  const { url } = await database()
  const sql = open(url)
  await sql`select pg_advisory_lock(${MIGRATION_LOCK})`
  const bot = install({ database: { url } }).spawnBot()
  const waiting = () => sql`select from pg_stat_activity where datname = current_database() and wait_event = 'advisory'`
  await expect.poll(waiting).toHaveLength(1)
  expect(await bot.stop()).toBe(0)
})

test.concurrent('SIGTERM ends the bot and a Postgres that hangs', async (context) => {
  const { expect, install } = await rig(context)
  const site = install()
  const bot = await site.start()
  const { pid } = site.postgres().running()
  const frozen = signalPostgres(pid, 'SIGSTOP')
  context.onTestFinished(() => signalAll(frozen.filter(identify), 'SIGKILL'))
  expect(await bot.stop()).toBe(0)
  await expect.poll(() => identify(pid)).toBeUndefined()
})

test.concurrent('SIGTERM ends a bot whose database is gone, or has not come yet', async (context) => {
  const { expect, install, database } = await rig(context)
  const path = await unreliablePath((await database()).url)
  const site = install({ database: { url: path.url } })
  const running = await site.start()
  path.stop()
  await expect.poll(() => hasLogged(running, 'the database does not answer')).toBe(true)
  expect(await running.stop()).toBe(0)

  const waiting = site.spawnBot()
  await expect.poll(() => hasLogged(waiting, 'waiting for the database')).toBe(true)
  expect(await waiting.stop()).toBe(0)
})

test.concurrent.for(['root', 'an ordinary user'])('the embedded database runs under %s', async (who, context) => {
  const isRoot = process.geteuid() === 0
  if (who === 'root' && !isRoot) return context.skip('the tests do not run as root')
  const { expect, install, ask, resultOf } = await rig(context)
  const site = install()
  const becomesNobody = isRoot && who !== 'root'
  const through = becomesNobody ? ['setpriv', `--reuid=${NOBODY}`, `--regid=${NOBODY}`, '--clear-groups'] : []
  if (becomesNobody) {
    const needed = [process.execPath, packagePath('dist/src/app.js'), packagePath('node_modules/ws/index.js')]
    if (!needed.every((file) => ifAllowed([...through, 'sh', '-c', 'test -r "$0"', file]))) {
      return context.skip('no other user can read this checkout or Node')
    }
    chownSync(site.path, NOBODY, NOBODY)
  }
  const bot = await site.start([], through)
  await resultOf(ask(LIST))
  const { pid } = site.postgres().running()
  expect(statSync(join(site.dataDir, 'postgres')).uid).not.toBe(0)
  expect(statSync(join(site.dataDir, 'postgres.password')).mode & 0o077).toBe(0)
  expect(await bot.stop()).toBe(0)
  expect(identify(pid)).toBeUndefined()
})
