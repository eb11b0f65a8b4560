import { readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import type postgres from 'postgres'
import { packagePath } from '../../runtime/package.js'
import { Problem } from '../../runtime/problem.js'
import type { Sql } from '../database.js'
import { migrateQueue } from './queue.js'

const OLDEST_POSTGRES = 15
export const MIGRATION_LOCK = 7760

function shippedMigrations(): { name: string; version: number; text: string }[] {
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

/**
 * Applies the migrations that the database lacks, all or none, and returns their names. The lock belongs to the
 * transaction, because a session lock would vanish when the pool recycles its connection.
 */
export async function migrate(pool: postgres.Sql, url: string): Promise<string[]> {
  await checkServer(pool)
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
