// Which notes a set of people is responding to. It is read from their own events, so nobody else can add to it.
import { DAY } from '../../runtime/clock.js'
import { isVisible, STRANGER } from '../archive/visibility.js'
import type { Sql } from '../database.js'
import { rankOf } from '../people/rank.js'
import { zapsBy } from './zaps.js'

const [NOTE, REPOST, REACTION] = [1, 6, 7]
/** A person counts once for a note, by the weightiest thing that they did. */
const WEIGHT = { reply: 1.5, repost: 2, reaction: 1, zap: 2 }
/** For each step of rank. About the root of the step in score, so that no one person outweighs all others. */
const RANK_STEP = 1.07
const WINDOW_SECONDS = 7 * DAY
const HALF_LIFE_SECONDS = DAY
/** Of each sort, so that whoever likes everything counts for no more than others, and costs no more. */
const MOST_OF_A_PERSON = 12
const MOST_NOTES = 3000

export interface RespondedNote {
  id: string
  author: string
  authorRank: number
}

/** The keys with the highest rank. */
export async function bestRanked(sql: Sql, limit: number): Promise<string[]> {
  const rows = await sql<{ key: string }[]>`
    select encode(pubkey, 'hex') as key from (select pubkey from people where rank > 0 order by rank desc, pubkey limit ${limit}) best`
  return rows.map(({ key }) => key)
}

/**
 * The week's notes by how much `people` replied, reposted, reacted and zapped, and by age; best first. A note is no newer
 * than its first response, so that date serves to choose the few whose own is looked up.
 */
export async function mostRespondedTo(sql: Sql, people: string[], at: number): Promise<RespondedNote[]> {
  const since = at - WINDOW_SECONDS
  const zaps = await zapsBy(sql, people, { since, until: at }, Math.max(500, people.length >> 1))
  return sql<RespondedNote[]>`
    with responders as materialized (
      select key, decode(key, 'hex') as pubkey, power(${RANK_STEP}::float8, ${rankOf(sql, sql`decode(key, 'hex')`)}) as standing
      from unnest(${people}::text[]) key
    ), responses as (
      select answered.note, r.pubkey, r.standing * sort.weight as weight, e.created_at
      from responders r, (
        values (${NOTE}::integer, ${WEIGHT.reply}::float8), (${REPOST}, ${WEIGHT.repost}), (${REACTION}, ${WEIGHT.reaction})
      ) sort (kind, weight), lateral (
        select * from events
        where pubkey = r.pubkey and not replaced and kind = sort.kind and created_at between ${since} and ${at}
        order by created_at desc limit ${MOST_OF_A_PERSON}
      ) e, lateral (
        -- NIP-10 and 25: the one that is marked as the parent, or else the last.
        select tag ->> 1 as note from jsonb_array_elements(e.tags) with ordinality as tags (tag, place)
        where tag ->> 0 = 'e' and length(tag ->> 1) = 64 and tag ->> 3 is distinct from 'mention'
        order by tag ->> 3 is not distinct from 'reply' desc, place desc limit 1
      ) answered
      where not (e.kind = ${REACTION} and e.content = '-') and ${isVisible(sql, STRANGER)}
      union all
      select z.note, r.pubkey, r.standing * ${WEIGHT.zap}::float8, least(z."createdAt", ${at})
      from json_to_recordset(${JSON.stringify(zaps)}::text::json) z (sender text, note text, "createdAt" bigint)
      join responders r on r.key = z.sender
      where z."createdAt" >= ${since}
    ), likely as (
      select note, array_agg(pubkey) as pubkeys, array_agg(weight) as weights, sum(weight) as total from (
        select note collate "C", pubkey, max(weight) as weight, min(created_at) as first_at from responses group by 1, 2
      ) once group by note
      order by sum(weight) * power(0.5::float8, (${at} - min(first_at)) / ${HALF_LIFE_SECONDS}::float8) desc, note
      limit ${MOST_NOTES}
    )
    select note as id, encode(e.pubkey, 'hex') as author, ${rankOf(sql, sql`e.pubkey`)} as "authorRank"
    from likely, lateral (
      select pubkey, kind, created_at from events
      where id = case when length(note) = 64 and note !~ '[^0-9a-f]' then decode(note, 'hex') end offset 0
    ) e, lateral (select total - coalesce(weights[array_position(pubkeys, e.pubkey)], 0) as by_others) counted
    where e.kind = ${NOTE} and pubkeys <> array[e.pubkey] and e.created_at between ${since} and ${at}
    order by by_others * power(0.5::float8, (${at} - e.created_at) / ${HALF_LIFE_SECONDS}::float8) desc, note`
}
