import { type ChildProcess, fork } from 'node:child_process'
import { once } from 'node:events'
import { buildConfig } from '../../../src/config/load.js'
import { now } from '../../../src/runtime/clock.js'
import { insertEvents } from '../../../src/store/archive/events.js'
import { marksOf, readUsage } from '../../../src/store/archive/storage.js'
import { connect } from '../../../src/store/database.js'
import { toColumns } from '../../../src/verifier/event-columns.js'
import { installation } from '../../../test/support/bot.js'
import { LOOPBACK_ONLY } from '../../../test/support/config.js'
import { administer, createDatabase, startPostgres, withDatabaseName } from '../../../test/support/postgres.js'
import { finish } from '../../bench/corpus.js'

/** A bot that outgrows it dies, so that a flood's memory cannot hide behind a lazy garbage collector. */
export const HEAP_CAP_MB = 256
const OFF = { enabled: false }

export type Stage = Awaited<ReturnType<typeof buildStage>>
export type Scene = Awaited<ReturnType<Stage['open']>>

/** One archive, of which each scene gets a copy and a bot of its own: a flood leaves budgets spent for the next. */
export async function buildStage(events: number) {
  const postgres = await startPostgres({ durable: false })
  const archive = await createDatabase(postgres.url)
  const name = new URL(archive.url).pathname.slice(1)
  for (let from = 0; from < events; from += 2000) {
    const batch = Array.from({ length: Math.min(2000, events - from) }, (_, at) => {
      const index = from + at
      const draft = { author: `once ${index % 5000}`, created_at: now() - 86_400 - index, tags: [] }
      return finish({ ...draft, kind: index % 3 ? 1 : 7, content: `note ${index} `.repeat(20) }, false)
    })
    await insertEvents(archive.sql, toColumns(batch))
  }
  await archive.sql`vacuum analyze`
  const usage = await readUsage(archive.sql, buildConfig([LOOPBACK_ONLY, { database: { url: archive.url } }]))
  /** With this `max_size`, a few percent more would set the archive rolling. */
  let tightSize = usage.bytes
  while (marksOf(usage, tightSize).limit < 1.02 * usage.usedBytes + 2e6) tightSize += 1e6
  await archive.sql.end()

  const ends = new Set<() => Promise<void>>()
  let scenes = 0

  async function open({ isTight = false } = {}) {
    const copy = `scene_${scenes++}`
    await administer(postgres.url, `create database ${copy} template ${name} strategy file_copy`)
    const url = withDatabaseName(postgres.url, copy)
    const sql = connect(url, 1)
    const children: ChildProcess[] = []
    /** Resolves to the process and its first message. */
    const spawn = async (module: URL, ...args: string[]): Promise<[ChildProcess, unknown]> => {
      const child = fork(module, args, { execArgv: ['--import', 'tsx'] })
      children.push(child)
      return [child, (await once(child, 'message'))[0]]
    }
    const home = String((await spawn(new URL('../../bench/job-peers.ts', import.meta.url)))[1])
    const settings = {
      database: { url },
      nostr: { relays: [home] },
      storage: isTight ? { max_size: tightSize } : {},
      finder: OFF,
      monitor: OFF,
      synchronizer: OFF,
      // Its index would grow during the scene, and that is no job's doing.
      search: OFF,
      // The honest visitors ask far more often than a person would.
      dvm: { rate_limit: { per_host_per_minute: 200 } },
    }
    const site = installation(settings, { NODE_OPTIONS: `--max-old-space-size=${HEAP_CAP_MB}` })
    const end = async (): Promise<void> => {
      if (!ends.delete(end)) return
      for (const child of children) child.kill('SIGKILL')
      await site.remove()
      await sql.end({ timeout: 0 })
      await administer(postgres.url, `drop database ${copy} with (force)`)
    }
    ends.add(end)
    return { bot: await site.start(), home, sql, spawn, end }
  }

  async function remove(): Promise<void> {
    for (const end of ends) await end()
    await postgres.stop()
  }

  return { events, tightSize, open, remove }
}
