import { execFileSync } from 'node:child_process'
import { once } from 'node:events'
import { text } from 'node:stream/consumers'
import type { NostrEvent } from '../../src/nostr/event.js'
import { pause } from '../../src/runtime/clock.js'
import { insertEvents } from '../../src/store/archive/events.js'
import { isSearchedWhole } from '../../src/store/search/search.js'
import { readIndex } from '../../src/store/search/segments.js'
import { toColumns } from '../../src/verifier/event-columns.js'
import { installation } from '../../test/support/bot.js'
import { createDatabase } from '../../test/support/postgres.js'
import type { Corpus } from './corpus.js'
import { residentMb, seconds } from './measure.js'

export type Site = Awaited<ReturnType<typeof openSite>>

/** The real command on a fresh database of `server`, with no limit on its size and no loop running. */
export async function openSite(server: string) {
  const { url, sql, drop } = await createDatabase(server)
  const off = { enabled: false }
  const settings = {
    database: { url },
    storage: { max_size: null },
    finder: off,
    monitor: off,
    synchronizer: off,
    search: off,
  }
  const site = installation(settings)

  async function runSync(relay: string, until: number) {
    const child = site.launch(['sync', relay, '--since', '0', '--until', String(until), '--json'])
    let memory = 0
    const watching = setInterval(() => {
      try {
        memory = residentMb(child.pid) || memory
      } catch {
        // It has just exited.
      }
    }, 100)
    const output = Promise.all([text(child.stdout), text(child.stderr)])
    const took = await seconds(() => once(child, 'exit'))
    clearInterval(watching)
    const [stdout, stderr] = await output
    if (child.exitCode !== 0) throw new Error(`the sync failed: ${stdout}${stderr}`)
    return { took, memory, report: JSON.parse(stdout) }
  }

  return {
    sql,
    path: site.path,
    run: site.run,
    launch: site.launch,
    start(changed: object = {}) {
      site.configure({ ...settings, ...changed })
      return site.start()
    },

    /** The seconds that the `sync` command takes to start and stop. */
    idleTime: async (relay: string) => Math.min((await runSync(relay, 1)).took, (await runSync(relay, 1)).took),

    /** The `sync` command. With its `idleTime` left in, the rate would flatter a larger run. */
    async sync(relay: string, corpus: Corpus, idle: number) {
      const { took, memory, report } = await runSync(relay, corpus.until)
      if (report.stored !== corpus.count) throw new Error(`${report.stored} of ${corpus.count} events were stored`)
      return { rate: corpus.count / (took - idle), memory, method: report.method }
    },

    /** Stores events by the statement that a sync uses, but unverified. The next batch is made meanwhile. */
    async fill(batches: Iterable<NostrEvent[]>, relayId?: number): Promise<void> {
      const storing: Promise<unknown>[] = []
      for (const batch of batches) {
        if (storing.push(insertEvents(sql, toColumns(batch), relayId)) > 3) await storing.shift()
        await new Promise(setImmediate)
      }
      await Promise.all(storing)
    },

    /** Does now what would otherwise happen in the middle of a measurement. */
    async settle(): Promise<void> {
      await sql`vacuum analyze`
      await sql`checkpoint`
      execFileSync('sync')
    },

    /** Until a bot that runs with search on finds every event. */
    async untilIndexed(): Promise<void> {
      while (!isSearchedWhole(await readIndex(sql))) await pause(50)
    },

    size: async (): Promise<number> => (await sql`select pg_database_size(current_database()) as bytes`)[0].bytes,
    remove: () => site.remove().then(drop),
  }
}
