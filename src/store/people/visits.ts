// Whose lists are due to be sought, and whose relays to be chosen anew.
import { FOLLOW_LIST, PROFILE, RELAY_LIST } from '../../nostr/relay-list.js'
import { DAY, MINUTE, now } from '../../runtime/clock.js'
import type { Sql } from '../database.js'
import { replaceableAddress } from './lists.js'

/** Seconds. While a list is lacking, the wait starts at `first` and grows fourfold. */
const REVISIT = { first: MINUTE, most: 7 * DAY }

/** Ranked people who are due, the best first. */
export async function dueVisits(sql: Sql, limit: number): Promise<string[]> {
  const rows = await sql<{ pubkey: string }[]>`
    select encode(pubkey, 'hex') as pubkey from people left join people_visits v using (pubkey)
    where rank > 0 and coalesce(v.due_at, 0) <= ${now()} order by v.tries nulls first, score desc limit ${limit}`
  return rows.map(({ pubkey }) => pubkey)
}

/** Those of the authors of whom the archive lacks any of these replaceable kinds. */
export async function lackingLists(sql: Sql, authors: string[], kinds: number[]): Promise<string[]> {
  const isLacking = kinds.reduce(
    (before, kind) =>
      sql`${before} or not exists (select from events where address = ${replaceableAddress(sql, kind, sql`author`)} offset 0)`,
    sql`false`,
  )
  const rows = await sql<{ author: string }[]>`select author from unnest(${authors}::text[]) author where ${isLacking}`
  return rows.map(({ author }) => author)
}

export async function endVisits(sql: Sql, authors: string[]): Promise<void> {
  const lacking = await lackingLists(sql, authors, [PROFILE, FOLLOW_LIST, RELAY_LIST])
  await sql`
    insert into people_visits (pubkey, tries, due_at)
    select pubkey, next.tries, ${now()} + case when next.tries = 0 then ${REVISIT.most}::bigint
      else least(${REVISIT.most}, ${REVISIT.first} * 4 ^ (next.tries - 1))::bigint end
    from unnest(${authors}::text[]) author join people on pubkey = decode(author, 'hex') left join people_visits v using (pubkey),
      lateral (select case when author = any (${lacking}::text[]) then least(coalesce(v.tries, 0) + 1, 20) else 0 end as tries) next
    on conflict (pubkey) do update set tries = excluded.tries, due_at = excluded.due_at`
}
