import { readdirSync, readlinkSync } from 'node:fs'
import { ARCHIVE_TABLES } from '../../src/store/archive/removal.js'
import { residentMb } from '../bench/measure.js'
import type { AgedTable, Ageing } from './ageing.js'
import type { Site } from './site.js'

export interface Sample {
  /** Seconds since the run began. */
  at: number
  /** Of the first process. */
  process: Record<'resident MB' | 'heap MB' | 'sockets' | 'open files' | 'threads', number>
  connections: number
  rows: Record<string, number>
  tablesMb: number
  databaseBytes: number
  datedBack: Record<AgedTable, number>
  overdue: Record<AgedTable, number>
}

function targetOf(link: string): string {
  try {
    return readlinkSync(link)
  } catch {
    // Closed since the folder was read.
    return ''
  }
}

/** Rejects while the bot or its database is away. */
export async function takeSample(site: Site, ageing: Ageing, at: number): Promise<Sample> {
  const { sql } = site
  const pid = site.bot.child.pid ?? 0
  const metrics = await (await site.get('/metrics')).text()
  const files = readdirSync(`/proc/${pid}/fd`).map((name) => targetOf(`/proc/${pid}/fd/${name}`))
  const tables = await sql<{ name: string; bytes: number }[]>`
    select relid::regclass::text as name, pg_total_relation_size(relid)::float as bytes from pg_stat_user_tables
    where relname <> all(${ARCHIVE_TABLES}::text[])`
  const counts = tables.map(({ name }) => `(select count(*)::int from ${name}) as "${name}"`)
  const [rows] = await sql.unsafe(`select ${counts.join()}`)
  const [{ connections, databaseBytes }] = await sql`
    select count(*)::int as connections, pg_database_size(current_database())::float as "databaseBytes"
    from pg_stat_activity where application_name = 'relaysonde'`
  return {
    at,
    process: {
      'resident MB': residentMb(pid, 'VmRSS'),
      'heap MB': Number(/^nodejs_heap_size_used_bytes (\d+)/m.exec(metrics)?.[1]) / 1e6,
      sockets: files.filter((target) => target.startsWith('socket:')).length,
      'open files': files.length,
      threads: readdirSync(`/proc/${pid}/task`).length,
    },
    connections,
    rows,
    tablesMb: tables.reduce((sum, { bytes }) => sum + bytes, 0) / 1e6,
    databaseBytes,
    datedBack: { ...ageing.datedBack },
    overdue: await ageing.overdue(),
  }
}
