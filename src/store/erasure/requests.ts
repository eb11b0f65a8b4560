// What a request to delete or to vanish would act on.
import { type NostrEvent, tagValues } from '../../nostr/event.js'
import { storableText } from '../../verifier/event-columns.js'
import type { Sql } from '../database.js'
import { tagHash } from '../publishing/outbox.js'

/** Whether the archive has events by the key or gift wraps to it, or had them until it vanished. */
export async function isKnownKey(sql: Sql, pubkey: string): Promise<boolean> {
  const rows = await sql`
    select where exists (select from events where pubkey = decode(${pubkey}, 'hex'))
      or exists (select from tag_index where tag = tag_key('p', ${pubkey}) and kind = 1059)
      or exists (select from erasures where target = decode(${pubkey}, 'hex') and type = 'vanish')`
  return rows.length > 0
}

/** Whether the bot serves events of its own to the key: messages, or results. */
export async function isAddressed(sql: Sql, pubkey: string): Promise<boolean> {
  return (await sql`select from own_events where tag_hashes && ${[tagHash('p', pubkey)]}::text[] limit 1`).length > 0
}

/** Whether a kind 5 names an archived event that no request hides yet, and whether it names a restricted one. */
export async function effectOf(sql: Sql, deletion: NostrEvent): Promise<{ hides: boolean; namesRestricted: boolean }> {
  const author = sql`decode(${deletion.pubkey}, 'hex')`
  const tags = JSON.stringify(deletion.tags.map((tag) => tag.slice(0, 2).map(storableText)))
  const [effect] = await sql<[{ hides: boolean; namesRestricted: boolean }]>`
    select coalesce(bool_or(not exists (
        select from event_deletions d
        where (d.target, d.pubkey) = (named.target, ${author}) and (d.target = e.id or d.created_at >= e.created_at) offset 0
      )), false) as hides,
      coalesce(bool_or(e.readers is not null), false) as "namesRestricted"
    from deletion_targets(${tags}::text::jsonb) named, lateral (
      select * from events where id = named.target and kind not in (5, 62)
        and (pubkey = ${author} or kind = 1059 and ${author} in (select tagged_keys(tags)))
      union all
      select * from events where address = named.target and pubkey = ${author} and created_at <= ${deletion.created_at}
      offset 0) e`
  return effect
}

/** Removes the bot's own gift wraps that their recipient's kind 5 names, and says how many. */
export async function deleteOwnWraps(sql: Sql, deletion: NostrEvent): Promise<number> {
  const ids = tagValues(deletion, 'e').filter((id) => /^[0-9a-f]{64}$/.test(id))
  const { count } = await sql`
    delete from own_events where id = any (array(select split_ids(decode(${ids.join('')}, 'hex'))))
      and kind = 1059 and ${tagHash('p', deletion.pubkey)} = any (tag_hashes)`
  return count
}

/** Whether the archive has an event by any of the keys. */
export async function hasAuthorAmong(sql: Sql, pubkeys: string[]): Promise<boolean> {
  const rows = await sql`
    select from split_ids(decode(${pubkeys.join('')}, 'hex')) key where exists (select from events where pubkey = key offset 0)`
  return rows.length > 0
}
