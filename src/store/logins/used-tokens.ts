import type { Sql } from '../database.js'

/** True the first time that any process sees this signature, and false until `expiresAt`. */
export async function useToken(sql: Sql, sig: string, expiresAt: number, now: number): Promise<boolean> {
  await sql`delete from used_tokens where expires_at < ${now}`
  const { count } =
    await sql`insert into used_tokens values (decode(${sig}, 'hex'), ${expiresAt}) on conflict do nothing`
  return count > 0
}
