import type { Sql } from '../database.js'

/** The value that `writeState` stored, or undefined. */
export async function readState<T>(sql: Sql, service: string, key: string): Promise<T | undefined> {
  const [row] = await sql<{ value: T }[]>`select value from service_state where service = ${service} and key = ${key}`
  return row?.value
}

export async function writeState(sql: Sql, service: string, key: string, value: unknown): Promise<void> {
  await sql`
    insert into service_state (service, key, value) values (${service}, ${key}, ${JSON.stringify(value)}::text::jsonb)
    on conflict (service, key) do update set value = excluded.value, updated_at = excluded.updated_at`
}

/** Stores a value unless there is one, and gives the one that stands. */
export async function writeStateOnce<T>(sql: Sql, service: string, key: string, value: T): Promise<T> {
  const [row] = await sql<[{ value: T }]>`
    insert into service_state as held (service, key, value) values (${service}, ${key}, ${JSON.stringify(value)}::text::jsonb)
    on conflict (service, key) do update set value = held.value returning value`
  return row.value
}
