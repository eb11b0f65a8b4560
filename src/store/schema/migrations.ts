import { readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import type postgres from 'postgres'
import { pause } from '../../runtime/clock.js'
import { packagePath } from '../../runtime/package.js'
import { Problem } from '../../runtime/problem.js'
import type { Sql } from '../database.js'
import { migrateQueue } from '../queue/queue.js'

const OLDEST_POSTGRES = 15
export const MIGRATION_LOCK = 7760
const PROGRESS_EVERY_MS = 3000
const PATIENCE = `set local statement_timeout = 0;
  do $$ begin set local client_connection_check_interval = 1000; exception when invalid_parameter_value then null; end $$`

export function shippedMigrations(): { name: string; version: number; text: string }[] {
  const folder = packagePath('sql')
  return readdirSync(folder)
    .filter((name) => /^\d+_.*\.sql$/.test(name))
    .sort()
    .map((name) => ({ name, version: Number.parseInt(name, 10), text: readFileSync(join(folder, name), 'utf8') }))
}

async function checkServer(sql: Sql): Promise<void> {
  const [server] = await sql<[{ major: number; encoding: string }]>`
    select current_setting('server_version_num')::int / 10000 as major, current_setting('server_encoding') as encoding`
  if (server.major < OLDEST_POSTGRES) {
    throw new Problem('invalid', `the database runs PostgreSQL ${server.major}; use ${OLDEST_POSTGRES} or later`)
  }
  if (server.encoding !== 'UTF8') {
    const mend = "create one with ENCODING 'UTF8' TEMPLATE template0"
    throw new Problem('invalid', `the database's encoding is ${server.encoding}, which cannot hold all events; ${mend}`)
  }
}

export interface Watching {
  /** Told what a migration that takes long is doing, in this process or in one that it waits for. */
  onProgress(doing: string): void
  everyMs?: number
}

/** Migrations report through `report_progress`, which renames their session: nothing else shows before the commit. */
async function watch(
  pool: Sql,
  { onProgress, everyMs = PROGRESS_EVERY_MS }: Watching,
  done: AbortSignal,
): Promise<void> {
  for (await pause(everyMs, done); !done.aborted; await pause(everyMs, done)) {
    // If the database is gone, the migration itself fails with the cause.
    const [step] = await pool<{ doing: string }[]>`
      select substring(application_name from '^relaysonde: (.*)') || coalesce((
        select ', ' || 100 * greatest(blocks_done, tuples_done) / greatest(1, blocks_total, tuples_total) || '% of '
          || case when tuples_total > 0 then 'writing' else 'reading' end
        from pg_stat_progress_create_index i where i.pid = a.pid), '') as doing
      from pg_stat_activity a where datname = current_database() and application_name like 'relaysonde: %'`.catch(
      () => [],
    )
    if (step && !done.aborted) onProgress(step.doing)
  }
}

/**
 * Applies the migrations that the database lacks, all or none, and returns their names. The lock belongs to the
 * transaction, because a session lock would vanish when the pool recycles its connection.
 */
export async function migrate(pool: postgres.Sql, url: string, watching?: Watching): Promise<string[]> {
  await checkServer(pool)
  const done = new AbortController()
  if (watching) void watch(pool, watching, done.signal)
  return applyPending(pool, url).finally(() => done.abort())
}

function applyPending(pool: postgres.Sql, url: string): Promise<string[]> {
  const shipped = shippedMigrations()
  return pool.begin(async (sql) => {
    await sql`select pg_advisory_xact_lock(${MIGRATION_LOCK})`
    await sql`
      create table if not exists migrations (
        version integer primary key,
        name text not null,
        applied_at bigint not null default extract(epoch from now())
      )`
    const applied = await sql<{ version: number; name: string }[]>`select version, name from migrations`
    const unknown = applied.find(({ version }) => !shipped.some((migration) => migration.version === version))
    if (unknown) {
      const cause = `the database's schema is newer than this version of Relaysonde (it has ${unknown.name})`
      throw new Problem('unavailable', `${cause}; upgrade Relaysonde`)
    }
    await migrateQueue(url)
    const pending = shipped.filter(({ version }) => !applied.some((row) => row.version === version))
    // A long statement must run to its end, unless this process dies: the next start would have to wait for it.
    if (pending.length > 0) await sql.unsafe(PATIENCE).simple()
    for (const { name, version, text } of pending) {
      await sql.unsafe(text).simple()
      await sql`insert into migrations (version, name) values (${version}, ${name})`
    }
    return pending.map(({ name }) => name)
  })
}

/** The extensions, tables, views and functions that the migrations make and the database lacks, as "table relays". */
export async function missingObjects(sql: Sql): Promise<string[]> {
  const needed = new Set(['function graphile_worker.add_job'])
  const statement =
    /^(create|drop) (?:or replace |unlogged )?(extension|table|view|function) (?:if (?:not )?exists )?(\w+)/gm
  for (const { text } of shippedMigrations()) {
    for (const [, verb, kind, name] of text.matchAll(statement))
      needed[verb === 'create' ? 'add' : 'delete'](`${kind} ${name}`)
  }
  const present = await sql<{ object: string }[]>`
    select 'extension ' || extname as object from pg_extension
    union all
    select case relkind when 'v' then 'view ' else 'table ' end || oid::regclass from pg_class where relkind in ('r', 'p', 'v')
    union all
    select 'function ' || oid::regproc from pg_proc where pronamespace <> 'pg_catalog'::regnamespace`
  for (const { object } of present) needed.delete(object)
  return [...needed]
}
