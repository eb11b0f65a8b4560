import type { NostrEvent } from '../../nostr/event.js'
import type { Claims } from '../../nostr/monitor-dialects.js'
import type { Sql } from '../database.js'

/** Notified when a monitor reports a relay for the first time. */
export const RELAYS_REPORTED = 'relays_reported'

/** A monitor's newest kind 30166 on a relay. */
export interface Report {
  url: string
  pubkey: string
  createdAt: number
  /** The dates of its last few reports on this relay, oldest first. */
  times: number[]
  claims: Claims
}

/** Enough of a report to tell whether another is newer. `claims` is there only in one that is yet to be saved. */
export type ReportVersion = Omit<Report, 'claims'> & { id: string; claims?: Claims }

export async function selectVersions(sql: Sql, keys: { url: string; pubkey: string }[]): Promise<ReportVersion[]> {
  return await sql<ReportVersion[]>`
    select r.url, k.pubkey, r.created_at as "createdAt", encode(r.event_id, 'hex') as id, to_json(r.times) as times
    from unnest(${keys.map(({ url }) => url)}::text[], ${keys.map(({ pubkey }) => pubkey)}::text[]) as k(url, pubkey),
      lateral (select * from monitor_reports where url = k.url and pubkey = decode(k.pubkey, 'hex') limit 1) r`
}

/** A version with no claims only adds to the dates of the report that is held. */
export async function saveReports(sql: Sql, reports: ReportVersion[]): Promise<void> {
  await sql`
    insert into monitor_reports as held (url, pubkey, created_at, event_id, times, claims)
    select url, decode(pubkey, 'hex'), "createdAt", decode(id, 'hex'), times, coalesce(claims, 'null')
    from json_to_recordset(${JSON.stringify(reports)}::text::json)
      as r(url text, pubkey text, "createdAt" bigint, id text, times bigint[], claims json)
    on conflict (url, pubkey) do update set created_at = excluded.created_at, event_id = excluded.event_id,
      times = excluded.times, claims = case when excluded.event_id = held.event_id then held.claims else excluded.claims end`
}

export async function selectReports(sql: Sql, urls: string[]): Promise<Report[]> {
  return await sql<Report[]>`
    select r.url, encode(pubkey, 'hex') as pubkey, created_at as "createdAt", to_json(times) as times, claims
    from unnest(${urls}::text[]) as wanted(url),
      lateral (select * from monitor_reports where url = wanted.url order by pubkey) r`
}

/** The relays that the next `reports` reports are about, in the order of their URLs. */
export async function reportedUrlsAfter(sql: Sql, after: string, reports: number): Promise<string[]> {
  const rows = await sql<{ url: string }[]>`
    select distinct url from (select url from monitor_reports where url > ${after} order by url limit ${reports}) next
    order by url`
  return rows.map(({ url }) => url)
}

/** Reported relays that are not in `relays`, each with one report's id and its monitors. */
export async function selectUnknownRelays(sql: Sql): Promise<{ url: string; id: string; authors: string[] }[]> {
  return await sql<{ url: string; id: string; authors: string[] }[]>`
    select url, min(encode(event_id, 'hex')) as id, json_agg(encode(pubkey, 'hex')) as authors from monitor_reports m
    where not exists (select from relays r where r.url = m.url collate "default")
    group by url order by count(*) desc, max(created_at) desc limit 50000`
}

/** How many reports each monitor has to show, counting the earlier ones whose dates are kept. */
export async function countShownReports(sql: Sql): Promise<Map<string, number>> {
  const rows = await sql<{ pubkey: string; shown: number }[]>`
    select encode(pubkey, 'hex') as pubkey, sum(cardinality(times)) as shown from monitor_reports group by monitor_reports.pubkey`
  return new Map(rows.map(({ pubkey, shown }) => [pubkey, shown]))
}

export async function deleteReportsBefore(sql: Sql, before: number): Promise<void> {
  await sql`
    with gone as (delete from monitor_reports where created_at < ${before} returning pubkey)
    update monitors m set relay_count = relay_count - lost.count
    from (select pubkey, count(*) from gone group by pubkey) lost where lost.pubkey = m.pubkey`
}

/** The next of our own NIP-66 events, by `seq`, that are not yet among the monitors' reports and announcements. */
export async function selectUnheardOwnEvents(
  sql: Sql,
  pubkey: string,
  since: number,
  afterSeq: number,
): Promise<{ seq: number; event: NostrEvent }[]> {
  const key = sql`decode(${pubkey}, 'hex')`
  const rows = await sql<{ seq: number; json: string }[]>`
    select seq, json from own_events e
    where (kind = 10166 or kind = 30166 and created_at >= ${since}) and pubkey = ${key} and seq > ${afterSeq}
      and not exists (select from monitor_reports r where r.pubkey = ${key} and r.event_id = e.id)
      and not exists (select from monitors m where m.pubkey = ${key} and m.announcement_id = e.id)
    order by seq limit 250`
  return rows.map(({ seq, json }) => ({ seq, event: JSON.parse(json) }))
}

export async function selectKnownNames(sql: Sql): Promise<{ authors: string[]; urls: string[] }> {
  const [names] = await sql<[{ authors: string[]; urls: string[] }]>`
    select array(select encode(pubkey, 'hex') from monitors) as authors, array(
      select url from monitor_reports union select url collate "C" from relays where last_online_at is not null
      limit 25000
    ) as urls`
  return names
}
