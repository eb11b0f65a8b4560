// Writes docs/schema.sql: what the migrations add up to, read back from a database that has run them all.
import { writeFileSync } from 'node:fs'
import { fileURLToPath } from 'node:url'
import { packagePath } from '../src/runtime/package.js'
import type { Sql } from '../src/store/database.js'
import { shippedMigrations } from '../src/store/schema/migrations.js'
import { createDatabase, startPostgres } from '../test/support/postgres.js'

const HEADING = `-- The current schema, for reading. "npm run schema" writes it, and a test fails when it is stale.
-- The database is made by the migrations in sql/, whose comments are repeated here.
`
const COMMENT_LINES = String.raw`((?:^ *--.*\n)*)`
const CREATE = new RegExp(
  `${COMMENT_LINES}^create (?:or replace |unlogged |unique )?(?:table|view|type|function|index) (\\w+)`,
  'gm',
)
const TABLE = /^(?:create (?:unlogged )?|alter )table (\w+)((?:--.*|[^;])*);(.*)/gm
const COLUMN = new RegExp(`${COMMENT_LINES}^ +(?:add column )?(\\w+) .*?( -- .*)?$`, 'gm')

/** The newest comment on each object by its name, and on each column as "table.column". */
function comments(): Map<string, { above: string; beside: string }> {
  const found = new Map<string, { above: string; beside: string }>()
  for (const { text } of shippedMigrations()) {
    for (const [, above, name] of text.matchAll(CREATE)) if (above) found.set(name, { above, beside: '' })
    for (const [, table, body, rest] of text.matchAll(TABLE)) {
      for (const [, above, column, beside = ''] of (body + rest).matchAll(COLUMN)) {
        if (above || beside) found.set(`${table}.${column}`, { above, beside })
      }
    }
  }
  return found
}

export async function currentSchema(sql: Sql): Promise<string> {
  const notes = comments()
  const above = (name: string): string => notes.get(name)?.above ?? ''
  const isOurs = (catalog: string, row: string) =>
    sql.unsafe(
      `not exists (select from pg_depend where classid = '${catalog}'::regclass and objid = ${row}.oid and deptype = 'e')`,
    )
  const extensions = await sql`select extname from pg_extension where extname <> 'plpgsql' order by 1`
  const relations = await sql`
    select relname as name, relkind as kind, relpersistence = 'u' as "isUnlogged", reloptions as options,
      case relkind when 'v' then pg_get_viewdef(c.oid, true) end as query,
      (select json_agg(json_build_array(attname, concat_ws(' ', format_type(atttypid, atttypmod),
          case when attnotnull then 'not null' end,
          case when attidentity <> '' then 'generated as identity' end,
          case when attgenerated <> '' then 'generated always as ' else 'default ' end || pg_get_expr(adbin, adrelid, true)
        )) order by attnum)
        from pg_attribute left join pg_attrdef on (adrelid, adnum) = (attrelid, attnum)
        where attrelid = c.oid and attnum > 0 and not attisdropped) as columns,
      array(select pg_get_constraintdef(oid, true) from pg_constraint
        where conrelid = c.oid and contype <> 'n' order by contype desc, conname) as constraints,
      array(select array[indexrelid::regclass::text, pg_get_indexdef(indexrelid, 0, true)] from pg_index
        where indrelid = c.oid and not exists (select from pg_constraint where (conrelid, conindid) = (c.oid, indexrelid))
        order by 1) as indexes,
      array(select pg_get_triggerdef(oid, true) from pg_trigger where tgrelid = c.oid and not tgisinternal order by 1) as triggers
    from pg_class c
    where relnamespace = 'public'::regnamespace and relkind in ('c', 'r', 'p', 'v') and ${isOurs('pg_class', 'c')}
    order by strpos('crpv', relkind::text), relname`
  const functions = await sql`
    select proname as name, pg_get_functiondef(oid) as text from pg_proc p
    where pronamespace = 'public'::regnamespace and prokind <> 'a' and ${isOurs('pg_proc', 'p')} order by 1, 2`

  const relationText = (relation: (typeof relations)[number]): string => {
    const { name, kind, isUnlogged, options, query, columns, constraints, indexes, triggers } = relation
    if (kind === 'v') return `CREATE VIEW ${name} AS\n${query}`
    const parts: [string, string][] = [...columns, ...constraints.map((text: string) => ['', text])]
    const lines = parts.map(([column, text], at) => {
      const { above = '', beside = '' } = notes.get(`${name}.${column}`) ?? {}
      return `${above}  ${`${column} ${text}`.trim()}${at < parts.length - 1 ? ',' : ''}${beside}`
    })
    return [
      kind === 'c' ? `CREATE TYPE ${name} AS (` : `CREATE ${isUnlogged ? 'UNLOGGED ' : ''}TABLE ${name} (`,
      ...lines,
      options ? `) WITH (${options.join(', ')});` : ');',
      ...indexes.map(([index, text]: string[]) => `${above(index)}${text};`),
      ...triggers.map((text: string) => `${text};`),
    ].join('\n')
  }
  const sections = [
    [HEADING.trimEnd(), ...extensions.map(({ extname }) => `CREATE EXTENSION ${extname};`)].join('\n'),
    ...relations.map((relation) => above(relation.name) + relationText(relation)),
    ...functions.map(
      ({ name, text }) => `${above(name)}${text.replace('OR REPLACE FUNCTION public.', 'FUNCTION ').trimEnd()};`,
    ),
  ]
  return `${sections.join('\n\n')}\n`
}

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  const postgres = await startPostgres({ durable: false })
  try {
    const { sql, drop } = await createDatabase(postgres.url)
    writeFileSync(packagePath('docs/schema.sql'), await currentSchema(sql).finally(drop))
  } finally {
    await postgres.stop()
  }
}
