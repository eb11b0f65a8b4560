// Taking relays off every list.
import type postgres from 'postgres'
import { lockConsensus } from '../consensus/relay-states.js'
import type { Sql } from '../database.js'
import { withdrawReports } from '../publishing/outbox.js'
import { lockRelays } from './checks.js'

/** The URLs in any table that contain one of these texts. */
export async function urlsContaining(sql: Sql, texts: string[]): Promise<string[]> {
  if (texts.length === 0) return []
  const rows = await sql<{ url: string }[]>`
    select distinct url from (
      select url collate "C" from relays union all select url from relay_states
      union all select url from monitor_reports union all select url collate "C" from archive_relays
    ) known where url like any (${texts.map((text) => `%${text}%`)}::text[])`
  return rows.map(({ url }) => url)
}

/**
 * Forgets these relays' checks, reports and states, with the reports that `pubkey` signed, and says how many were known.
 * Their events stay in the archive, which names just these relays no more.
 */
export function withdrawRelays(pool: postgres.Sql, urls: string[], pubkey: string): Promise<number> {
  const isOne = pool`url = any (${urls}::text[])`
  return pool.begin(async (sql) => {
    await sql`update archive_relays set unlisted = ${isOne}, private = ${isOne} where unlisted <> (${isOne})`
    if (urls.length === 0) return 0
    await lockConsensus(sql)
    await lockRelays(sql)
    await withdrawReports(sql, pubkey, urls)
    const [{ count }] = await sql<[{ count: number }]>`
      with known as (delete from relays where ${isOne} returning url),
        states as (delete from relay_states where ${isOne} returning url),
        reports as (delete from monitor_reports where ${isOne})
      select count(*) from (select url collate "C" from known union select url from states) urls`
    return count
  })
}
