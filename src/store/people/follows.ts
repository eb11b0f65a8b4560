// What the rank is computed from.
import { FOLLOW_LIST } from '../../nostr/relay-list.js'
import { DAY, now } from '../../runtime/clock.js'
import { isVisible, STRANGER } from '../archive/visibility.js'
import type { Sql } from '../database.js'
import { replaceableAddress } from './lists.js'
import { isPerson } from './rank.js'

/** About 14,000 follows. No person reads so many, and few relays take such a list. */
const MAX_LIST_BYTES = 1_000_000

/** The tags of the follow list in force as PostgreSQL writes JSON, for each of the authors who has one that a stranger may see. */
export function followLists(sql: Sql, authors: string[]): Promise<{ author: string; tags: string }[]> {
  return sql<{ author: string; tags: string }[]>`
    select author, e.tags::text as tags from unnest(${authors}::text[]) author, lateral (
      select * from events where address = ${replaceableAddress(sql, FOLLOW_LIST, sql`author`)}
      order by created_at desc, id limit 1
    ) e where e.size <= ${MAX_LIST_BYTES} and ${isVisible(sql, STRANGER)}`
}

/** How many of people's follow lists arrived within a range of `seq`. */
export async function countNewLists(sql: Sql, after: number, upTo: number): Promise<number> {
  const [{ count }] = await sql<[{ count: number }]>`
    select count(*) from (select * from events where seq > ${after} and seq <= ${upTo} offset 0) e
    where e.kind = ${FOLLOW_LIST} and not e.replaced and ${isPerson(sql, sql`e.pubkey`)}`
  return count
}

/** The NIP-11 `pubkey` of the clearnet relays that were lately found online and not unreadable, the longest known first. */
export async function relayOperators(sql: Sql): Promise<{ url: string; operator: string }[]> {
  const rows = await sql<{ url: string; operator: string }[]>`
    select r.url, nip11.document ->> 'pubkey' as operator
    from relays r join relay_metadata m on m.id = r.latest_check join nip11 on nip11.id = m.nip11_id
    where r.online and not r.alias and r.network = 'clearnet' and m.readable is not false
      and r.checked_at > ${now() - 7 * DAY} and nip11.document ->> 'pubkey' is not null
    order by r.plausibility desc, r.id`
  return [...rows]
}
