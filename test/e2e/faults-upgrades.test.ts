import { execFile } from 'node:child_process'
import { mkdirSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { test, vi } from 'vitest'
import { DEBIAN_POSTGRES_MISSING, startDebianPostgres } from '../support/debian-postgres.js'
import { makeEvents } from '../support/events.js'
import { signalAll, signalPostgres } from '../support/faults.js'
import { withDatabaseName } from '../support/postgres.js'
import { CHECK, rig, SYNC } from '../support/rig.js'

vi.setConfig({ testTimeout: 240_000 })

const tar = (cwd: string, ...args: string[]) => promisify(execFile)('tar', args, { cwd })

test.concurrent('a newer schema is refused, and left as it is', async (context) => {
  const { expect, install, database } = await rig(context)
  const { url, sql } = await database()
  await sql`insert into migrations (version, name) values (999, '999_later.sql')`
  await sql`drop schema graphile_worker cascade`
  const refusal = { code: 1, stderr: expect.stringMatching(/newer.*999_later.sql.*upgrade Relaysonde/) }
  expect(await install({ database: { url } }).run(['start'])).toMatchObject(refusal)
  expect(await sql`select from pg_namespace where nspname = 'graphile_worker'`).toHaveLength(0)
})

test.concurrent('a data directory of another major version is not touched', async (context) => {
  const { expect, install } = await rig(context)
  const site = install()
  const folder = join(site.dataDir, 'postgres')
  mkdirSync(join(folder, 'global'), { recursive: true })
  const files = { PG_VERSION: '15\n', 'postmaster.pid': '', 'postgresql.conf': '# mine\n', 'global/pg_control': '\0' }
  for (const [name, content] of Object.entries(files)) writeFileSync(join(folder, name), content)
  const state = () =>
    ['.', ...readdirSync(folder, { recursive: true })].map((name) => {
      const path = join(folder, String(name))
      const stats = statSync(path)
      return [name, stats.mode, stats.uid, stats.ctimeMs, stats.isFile() && readFileSync(path)]
    })
  const before = state()
  const refusal = { code: 1, stderr: expect.stringMatching(/holds a PostgreSQL 15 .*DATABASE_URL/) }
  expect(await site.run(['start'])).toMatchObject(refusal)
  expect(state()).toEqual(before)
})

/** Gives a bot an archive, an answered job and an unfinished one. What it returns looks for them in a restored bot. */
async function giveWork({
  expect,
  home,
  ask,
  resultOf,
  relay,
  holdingRelay,
  answersTo,
}: Awaited<ReturnType<typeof rig>>) {
  const events = makeEvents(100, (index) => ({ content: `nul \0 and ${index}` }))
  const answered = ask(SYNC, (await relay({ events })).url)
  await resultOf(answered)
  const target = await holdingRelay()
  const unfinished = ask(CHECK, target.url)
  await target.reached()
  return async (site, pubkey: string) => {
    // So that it can only come from the backup.
    home.store.remove(unfinished.id)
    target.release()
    expect((await site.start()).pubkey).toBe(pubkey)
    await resultOf(unfinished)
    const { stdout } = await site.run(['export', '--filter', '{"kinds":[1]}'])
    expect(JSON.parse(`[${stdout.trim().replaceAll('\n', ',')}]`)).toEqual(events)
    expect(answersTo(answered)).toHaveLength(1)
  }
}

test.concurrent.for(['stopped', 'frozen'])('a data_dir is restored from a copy made while %s', async (how, context) => {
  const parts = await rig(context)
  const settings = { monitor: { timeouts: { clearnet: 120 } } }
  const [site, restored] = [parts.install(settings), parts.install()]
  const bot = await site.start()
  const verify = await giveWork(parts)
  const backup = join(restored.path, 'backup.tar')
  await bot.stop(how === 'stopped' ? 'SIGTERM' : 'SIGKILL')
  // As a snapshot of the file system would have it. Its lock file names a server that is still there.
  const frozen = how === 'frozen' ? signalPostgres(site.postgres().running().pid, 'SIGSTOP') : []
  await tar(site.path, '-cf', backup, '--exclude=data/run', 'data').finally(() => signalAll(frozen, 'SIGCONT'))
  await tar(restored.path, '-xpf', backup)
  await verify(restored, bot.pubkey)
  context.expect(restored.postgres().running().pid).not.toBe(frozen[0])
})

test.concurrent('an external database is restored from a dump made while the bot runs', async (context) => {
  if (DEBIAN_POSTGRES_MISSING) return context.skip(DEBIAN_POSTGRES_MISSING)
  const { url, tool, stop } = await startDebianPostgres()
  context.onTestFinished(stop)
  const parts = await rig(context)
  const site = parts.install({ database: { url }, monitor: { timeouts: { clearnet: 120 } } })
  const bot = await site.start()
  const verify = await giveWork(parts)
  await tool('pg_dump', '--format=custom', '--file=relaysonde.dump', url)
  await bot.stop('SIGKILL')

  const restoredUrl = withDatabaseName(url, 'restored')
  await tool('createdb', `--maintenance-db=${url}`, '--encoding=UTF8', '--template=template0', 'restored')
  await tool('pg_restore', '--no-owner', '--exit-on-error', `--dbname=${restoredUrl}`, 'relaysonde.dump')
  site.configure({ nostr: { relays: [parts.home.url] }, database: { url: restoredUrl } })
  await verify(site, bot.pubkey)
})
