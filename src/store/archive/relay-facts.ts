// What the archive shows of one relay. Each fact reads a bounded sample, and counts only events that a stranger may have.
import type postgres from 'postgres'
import { DAY, MINUTE, now } from '../../runtime/clock.js'
import type { RelayFacts } from '../../shapes/relay-facts.js'
import type { Sql } from '../database.js'
import { hasRank, rankOf } from '../people/rank.js'
import { isVisible, STRANGER } from './visibility.js'

type Fragment = postgres.Fragment

const SAMPLE = 500
/** Of fewer events, a share or a median says too little. */
const LEAST = 20
/** Sightings that are looked at to fill a sample. */
const SCANNED = 4 * SAMPLE
/** November 2020, when the first events were written. An earlier date is made up. */
const FIRST_EVENTS = 1_604_188_800
/** A relay that was not seen to be followed for this long may have had notes that reached us later, by another way. */
const FOLLOWING_BREAK = MINUTE

/** Records that these relays' new events are reaching us as they appear. */
export async function noteFollowed(sql: Sql, relayIds: number[]): Promise<void> {
  const at = now()
  await sql`
    insert into followed_relays as held select unnest(${relayIds}::integer[]), ${at}, ${at}
    on conflict (relay_id) do update set until = excluded.until,
      since = case when held.until < ${at - FOLLOWING_BREAK} then excluded.since else held.since end`
}

/** The seconds of which relays were read whole, with no filter. */
const readWhole = (sql: Sql, relays: Fragment): Fragment => sql`(
  select coalesce(range_agg(covered), '{}') from sync_coverage c join archive_relays r on r.id = c.relay_id
  where filter_key = 'all' and not r.private and ${relays})`

interface Sampling {
  /** An `int8multirange` of dates. */
  within: Fragment
  from: 'newest' | 'oldest'
  /** A condition on `events e`. */
  only?: Fragment
}

/** Rows of `sightings`, with the event's `pubkey`. */
function sampleOf(sql: Sql, relayId: number, { within, from, only = sql`true` }: Sampling): Fragment {
  const order = from === 'newest' ? sql`desc` : sql`asc`
  return sql`(
    select s.*, e.pubkey from (
      select s.* from (select span from unnest(${within}) span order by span ${order}) spans, lateral (
        select * from sightings where relay_id = ${relayId} and created_at >= lower(span) and created_at < upper(span)
        order by created_at ${order} limit ${SCANNED}
      ) s limit ${SCANNED}
    ) s, lateral (select pubkey from events e where e.seq = s.seq and ${only} and ${isVisible(sql, STRANGER)} offset 0) e
    limit ${SAMPLE})`
}

/** The fact that `columns` make of the sample `s`, or null if that is too small. */
async function measure<Name extends keyof RelayFacts>(
  sql: Sql,
  sample: Fragment,
  columns: Fragment,
): Promise<RelayFacts[Name]> {
  const [fact] = await sql`
    with s as materialized ${sample}
    select ${columns}, count(*) as sample, max(last_seen_ms) / 1000 as "measuredAt" from s having count(*) >= ${LEAST}`
  return (fact ?? null) as RelayFacts[Name]
}

const shareOf = (sql: Sql, condition: Fragment): Fragment =>
  sql`round(avg((${condition})::integer), 3)::float8 as share`
const between = (sql: Sql, since: number, until: number): Fragment =>
  sql`int8multirange(int8range(${since}, ${until}, '[]'))`

/** A relay that drops old notes still keeps profiles, lists and deletions. The oldest hundredth may be misdated. */
function retention(sql: Sql, relayId: number): Promise<RelayFacts['retention']> {
  const only = sql`e.address is null and e.kind not in (5, 62)`
  return measure<'retention'>(
    sql,
    sampleOf(sql, relayId, { within: between(sql, FIRST_EVENTS, now()), from: 'oldest', only }),
    sql`percentile_disc(0.99) within group (order by greatest(last_seen_ms / 1000 - created_at, 0)) as seconds,
      not ${readWhole(sql, sql`r.id = ${relayId}`)} @> int8range(${FIRST_EVENTS}, coalesce(min(created_at), ${FIRST_EVENTS})) as "isLowerBound"`,
  )
}

/** Only of times for which another relay was read too: any event of another time would seem to be nowhere else. */
function unique(sql: Sql, relayId: number): Promise<RelayFacts['unique']> {
  const within = sql`${readWhole(sql, sql`r.id = ${relayId}`)} * ${readWhole(sql, sql`r.id <> ${relayId}`)}`
  const isAlone = sql`not exists (
    select from sightings other join archive_relays r on r.id = other.relay_id
    where other.seq = s.seq and r.id <> ${relayId} and not r.private)`
  return measure<'unique'>(
    sql,
    sampleOf(sql, relayId, { within, from: 'newest' }),
    sql`${shareOf(sql, isAlone)}, (
      select count(*) from sync_coverage c join archive_relays r on r.id = c.relay_id
      where filter_key = 'all' and not r.private and r.id <> ${relayId}
        and covered && (select int8range(min(created_at), max(created_at), '[]') from s)
    ) as "otherRelays"`,
  )
}

/** Only of times that were read whole, and since the horizon: elsewhere the archive itself has chosen whom to keep. */
async function ranked(sql: Sql, relayId: number, horizon: number): Promise<RelayFacts['ranked']> {
  if (!(await hasRank(sql))) return null
  const within = sql`${readWhole(sql, sql`r.id = ${relayId}`)} * ${between(sql, horizon, now() + DAY)}`
  const sample = sampleOf(sql, relayId, { within, from: 'newest' })
  return measure<'ranked'>(sql, sample, shareOf(sql, sql`${rankOf(sql, sql`s.pubkey`)} > 0`))
}

/** Only of the time in which the relay was followed: otherwise it would measure how often we ask. */
function delay(sql: Sql, relayId: number): Promise<RelayFacts['delay']> {
  const within = sql`(select int8multirange(int8range(since, until)) from followed_relays where relay_id = ${relayId})`
  return measure<'delay'>(
    sql,
    sampleOf(sql, relayId, { within, from: 'newest', only: sql`e.kind = 1` }),
    sql`percentile_disc(0.5) within group (order by greatest(seen_at - created_at, 0)) as seconds`,
  )
}

/** `horizon` is the date from which everyone's events are kept. */
export async function measureRelay(sql: Sql, url: string, horizon: number | null): Promise<RelayFacts> {
  const [relay] = await sql<{ id: number }[]>`select id from archive_relays where url = ${url} and not private`
  if (!relay) return { retention: null, unique: null, ranked: null, delay: null }
  return {
    retention: await retention(sql, relay.id),
    unique: await unique(sql, relay.id),
    ranked: await ranked(sql, relay.id, horizon ?? 0),
    delay: await delay(sql, relay.id),
  }
}
