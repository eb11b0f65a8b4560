// Which events are in the people's tier, and the sample from which rolling is planned.
import type postgres from 'postgres'
import type { Sql } from '../database.js'
import { isPerson, rankOf } from '../people/rank.js'
import { isKept } from './removal.js'
import type { Sampled, Tier } from './roll-plan.js'

type Fragment = postgres.Fragment

const SAMPLE_SIZE = 10_000
/** An event's share of the tag index, in the usual mix. */
const TAGS_BYTES = 190

/** A condition on `events` under the alias `e`: its author is a person, or a person's event points at it. */
export function isPeoples(sql: Sql): Fragment {
  return sql`(${isPerson(sql, sql`e.pubkey`)} or exists (select from cited_events c where c.seq = e.seq offset 0))`
}

/** A select of `pubkey`: the keys to which every way of follows passes the one given. */
export function keysBehind(sql: Sql, sponsor: Fragment): Fragment {
  return sql`
    with recursive behind as (
      select pubkey, score from people where sponsor = ${sponsor}
      union select next.pubkey, next.score from behind join people next on next.sponsor = behind.pubkey
    ) select * from behind`
}

/** For each of the sponsors, the share of all rank that the keys behind it have. */
export async function worthBehind(sql: Sql, sponsors: string[]): Promise<Map<string, number>> {
  const rows = await sql<{ key: string; worth: number }[]>`
    select key, coalesce(
      (select sum(score::float8) from (${keysBehind(sql, sql`decode(key, 'hex')`)}) behind)
        / (select nullif(sum(score::float8), 0) from people), 0) as worth
    from unnest(${sponsors}::text[]) key`
  return new Map(rows.map(({ key, worth }) => [key, worth]))
}

/** Drawn by weight, so that a few huge events are not missed. Those that are never dropped count against nobody. */
export async function drawSample(
  sql: Sql,
  { usedBytes, keptAuthors, hasTiers }: { usedBytes: number; keptAuthors: string[]; hasTiers: boolean },
): Promise<Record<Tier | 'kept', Sampled[]>> {
  const step = Math.ceil(usedBytes / SAMPLE_SIZE)
  const rows = await sql<(Sampled & { tier: Tier | 'kept' })[]>`
    select e.created_at as "createdAt", e.kind, e.replaced as "isReplaced",
      encode(coalesce(person.pubkey, e.pubkey), 'hex') as author, seen.only_on as "onlyOn",
      (event_bytes(e.tags, e.content, e.exact) + ${TAGS_BYTES} + greatest(1, seen.count) * sighting_bytes())
        * greatest(1, ${step}::float8 / (e.size + 800)) as bytes,
      case when ${isKept(sql, keptAuthors)} then 'kept' when person.pubkey is null then 'others' else 'people' end as tier,
      case when ${hasTiers} then ${rankOf(sql, sql`e.pubkey`)} else 0 end as rank,
      array(
        with recursive above (key, depth) as (
          select person.sponsor, 1 union all
          select next.sponsor, depth + 1 from above join people next on next.pubkey = key where depth < 30
        ) select encode(key, 'hex') from above where key is not null order by depth) as sponsors
    from (select seq from events where abs(hashint8(seq)::bigint) * ${step}::float8 / 2 ^ 31 < size + 800 offset 0) drawn,
      lateral (select * from events e where e.seq = drawn.seq offset 0) e,
      lateral (select count(*), case when count(*) = 1 then min(relay_id) end as only_on from sightings s where s.seq = e.seq) seen
      left join lateral (
        select pubkey, sponsor from people
        where ${hasTiers} and pubkey = any (array[e.pubkey, (select citer from cited_events c where c.seq = e.seq)])
        order by pubkey = e.pubkey desc limit 1
      ) person on true`
  const of = (wanted: Tier | 'kept'): Sampled[] => rows.filter(({ tier }) => tier === wanted)
  return { people: of('people'), others: of('others'), kept: of('kept') }
}
