// What fills the archive. A large one is judged by a sample of its pages, which takes the same time at any size.
import type { Sql } from '../database.js'
import { archiveTotals } from './archive-stats.js'
import type { Tier } from './roll-plan.js'
import { isPeoples } from './tiers.js'

/** 40 MB, and about 50,000 events. */
const SAMPLED_PAGES = 5000

/** `bytes` is the room that events take with their index entries and sightings. */
export interface Share {
  events: number
  bytes: number
}

export interface ArchiveUsage extends Share {
  /** The whole database on disk. */
  databaseBytes: number
  /** Whether the shares come from a sample. The totals, and each relay's `events`, never do. */
  estimated: boolean
  /** Those that strangers were not offered. */
  restricted: Share
  /** `people` are the ranked people's events and what they point at. With no rank, all are the others'. */
  tiers: (Share & { tier: Tier })[]
  kinds: (Share & { kind: number })[]
  authors: (Share & { pubkey: string })[]
  /** `url` is null for one that only encrypted jobs named. `only` are the events that were seen on no other relay. */
  relays: (Share & { url: string | null; only: Share })[]
}

/** The `limit` largest of each list. */
export async function archiveUsage(sql: Sql, limit: number, sampledPages = SAMPLED_PAGES): Promise<ArchiveUsage> {
  const { events, bytes: databaseBytes } = await archiveTotals(sql)
  const [{ pages, bytes }] = await sql<[{ pages: number; bytes: number }]>`
    select pg_relation_size('events') / current_setting('block_size')::integer as pages, bytes from archive_state`
  const percent = Math.min(100, (100 * sampledPages) / Math.max(1, pages))
  const share = sql`round(coalesce(sum(events), 0)) as events, round(coalesce(sum(bytes), 0)) as bytes`
  const [shares] = await sql<[Pick<ArchiveUsage, 'restricted' | 'tiers' | 'kinds' | 'authors' | 'relays'>]>`
    with drawn as materialized (
      select kind, pubkey, readers is not null as is_restricted, ${isPeoples(sql)} as is_peoples, seen.relays,
        -- Index entries for tags are taken to go with the tags' size, so that no long list has to be unpacked.
        event_bytes(tags, content, exact) + pg_column_size(tags) + cardinality(seen.relays) * sighting_bytes() as weight
      from events e tablesample system (${percent}::real) repeatable (0),
        lateral (select array(select relay_id from sightings where seq = e.seq) as relays offset 0) seen
    ), sample as materialized (
      select *, ${events}::float8 / count(*) over () as events, ${bytes}::float8 * weight / sum(weight) over () as bytes from drawn
    )
    select (select to_json(s) from (select ${share} from sample where is_restricted) s) as restricted,
      (select json_agg(s) from (
        select tier, ${share} from unnest(array['people', 'others']) tier left join sample on is_peoples = (tier = 'people')
        group by 1 order by 1 desc) s) as tiers,
      (select coalesce(json_agg(s), '[]') from (
        select kind, ${share} from sample group by 1 order by 3 desc, 1 limit ${limit}) s) as kinds,
      (select coalesce(json_agg(s), '[]') from (
        select encode(pubkey, 'hex') as pubkey, ${share} from sample group by sample.pubkey order by 3 desc, 1 limit ${limit}) s) as authors,
      (select coalesce(json_agg(s), '[]') from (
        select case when url not like 'private:%' then url end as url, r.events, held.bytes,
          json_build_object('events', only_events, 'bytes', only_bytes) as only
        from (
          select id, round(sum(bytes)) as bytes,
            round(coalesce(sum(events) filter (where cardinality(relays) = 1), 0)) as only_events,
            round(coalesce(sum(bytes) filter (where cardinality(relays) = 1), 0)) as only_bytes
          from sample, unnest(relays) id group by 1
        ) held join archive_relays r using (id) order by held.bytes desc, 1 limit ${limit}) s) as relays`
  return { events, bytes, databaseBytes, estimated: percent < 100, ...shares }
}
