// What ranked people's events point at.
import { hash } from 'node:crypto'
import type postgres from 'postgres'
import type { NostrEvent } from '../../nostr/event.js'
import { isId } from '../../nostr/pointers.js'
import { isVisible, STRANGER } from '../archive/visibility.js'
import type { Sql } from '../database.js'
import { isPerson } from './rank.js'

/** An event can be far larger, but what it points at is seldom named later than this. */
const MAX_BYTES = 100_000
/** Notes, reposts, comments and articles. */
const THREAD_KINDS = [1, 6, 16, 1111, 30_023]

export type Citing = Pick<NostrEvent, 'pubkey' | 'kind' | 'tags' | 'content'>

/** Of some events, and the cursor to go on after. */
export interface CitingPage {
  events: Citing[]
  cursor: number
}

const citingFields = (sql: Sql): postgres.Fragment => sql`
  encode(e.pubkey, 'hex') as pubkey, e.kind, e.tags, case when e.content like '%nostr:n%' then e.content else '' end as content`
const mayCite = (sql: Sql): postgres.Fragment =>
  sql`e.size <= ${MAX_BYTES} and (e.address is null or e.kind = 30023) and ${isVisible(sql, STRANGER)}`

/** Up to `limit` of people's public events that arrived after the `seq` given. */
export async function peoplesArrivals(sql: Sql, after: number, head: number, limit: number): Promise<CitingPage> {
  const end = Math.min(head, after + 20 * limit)
  const events = await sql<(Citing & { seq: number })[]>`
    select ${citingFields(sql)}, e.seq from (select * from events where seq > ${after} and seq <= ${end} order by seq offset 0) e
    where ${isPerson(sql, sql`e.pubkey`)} and ${mayCite(sql)} order by seq limit ${limit}`
  return { events, cursor: events[limit - 1]?.seq ?? Math.max(after, end) }
}

/** The newest `each` of each kind in threads, by the next few people who entered the tier: these arrived before they were people. */
export async function newcomersEvents(sql: Sql, after: number, people: number, each: number): Promise<CitingPage> {
  const newcomers = await sql<{ pubkey: string; entered: number }[]>`
    select encode(pubkey, 'hex') as pubkey, entered from people where entered > ${after} order by entered limit ${people}`
  const events = await sql<Citing[]>`
    select ${citingFields(sql)}
    from unnest(${newcomers.map(({ pubkey }) => pubkey)}::text[]) author, unnest(${THREAD_KINDS}::integer[]) wanted, lateral (
      select * from events where pubkey = decode(author, 'hex') and not replaced and kind = wanted
      order by created_at desc limit ${each}
    ) e where ${mayCite(sql)}`
  return { events, cursor: newcomers.at(-1)?.entered ?? after }
}

/** As `events.id` or `events.address` has it, in hex. */
const keyOf = (target: string): string => (isId(target) ? target : hash('sha256', target))

/** The event that `key`, a column of such hex, stands for. */
const targeted = (sql: Sql): postgres.Fragment => sql`
  select seq, pubkey from events where id = decode(key, 'hex') union all
  (select seq, pubkey from events where address = decode(key, 'hex') order by created_at desc, id limit 1)`

/** Those of the ids and addresses that the archive lacks, and does not keep out. */
export async function lackingTargets(sql: Sql, targets: string[]): Promise<Set<string>> {
  const rows = await sql<{ place: number }[]>`
    select place from unnest(${targets.map(keyOf)}::text[]) with ordinality given (key, place)
    where not exists (${targeted(sql)} offset 0) and not exists (select from erasures where target = decode(key, 'hex') offset 0)`
  return new Set(rows.map(({ place }) => targets[place - 1] as string))
}

/** Takes archived events of unranked keys into the people's tier, each on the account of a person who pointed at it. */
export async function cite(sql: postgres.Sql, citers: Map<string, string>): Promise<void> {
  if (citers.size === 0) return
  const [targets, people] = [[...citers.keys()].map(keyOf), [...citers.values()]]
  await sql.batch([
    sql`select lock_archive()`,
    sql`
      insert into cited_events (seq, citer)
      select e.seq, people.pubkey from unnest(${targets}::text[], ${people}::text[]) given (key, citer)
        join people on people.pubkey = decode(citer, 'hex'), lateral (${targeted(sql)} offset 0) e
      where not ${isPerson(sql, sql`e.pubkey`)} on conflict do nothing`,
  ])
}
