import { readdirSync, readFileSync } from 'node:fs'
import { migrateQueue } from '../../src/store/queue/queue.js'

/** The last migration of each released format. */
const LAST = { 1: 6, 2: 13 }

/** Makes an empty database what a release left. */
export async function makeReleased({ sql, url }, format: 1 | 2) {
  await migrateQueue(url)
  await sql`
    create table migrations (
      version integer primary key, name text not null, applied_at bigint not null default extract(epoch from now()))`
  for (const [at, name] of readdirSync('sql').sort().slice(0, LAST[format]).entries()) {
    await sql.unsafe(readFileSync(`sql/${name}`, 'utf8')).simple()
    await sql`insert into migrations (version, name) values (${at + 1}, ${name})`
  }
}
