// What a sync that read a span whole says about the sightings in it.
import type postgres from 'postgres'
import { PRIVATE_KINDS } from '../../nostr/private-kinds.js'
import type { Selection } from '../../nostr/selection.js'
import { clip, type Span, subtract } from '../../nostr/spans.js'
import { type Compared, selected } from './provenance.js'

/** In one review. A later sync finds the rest. */
const MOST = 1_000_000
const BATCH = 5000

export interface Review {
  relayId: number
  filter: Selection
  /** Every sighting that the sync itself recorded is of this time or later. */
  startedMs: number
  /** The seconds that it read whole. */
  whole: Span[]
  /** Seconds in which events were not fetched again but compared by NIP-77, and the ids that this did not confirm. */
  compared: Span[]
  unconfirmed: string[]
  /** Confirmed sightings that are younger are not renewed. */
  freshMs: number
  /** The relay may show others more than it showed this sync. */
  mayHide: boolean
  also: Compared
}

/** Withdraws the sightings that the relay has contradicted, and renews those that it confirmed without a download. */
export async function reviewSightings(sql: postgres.Sql, review: Review): Promise<void> {
  const { relayId, filter, startedMs, whole, compared, unconfirmed, freshMs, mayHide, also } = review
  const isNarrow = filter.kinds !== undefined || filter.authors !== undefined
  const isUnconfirmed = sql`s.seq in (
    select (select seq from events where id = given) from split_ids(decode(${unconfirmed.join('')}, 'hex')) given) is true`
  const eventIs = (condition: postgres.Fragment): postgres.Fragment =>
    sql`exists (select from events e where e.seq = s.seq and ${condition} offset 0)`

  async function change(
    { spans, beforeMs, where }: { spans: Span[]; beforeMs: number; where: postgres.Fragment },
    statement: (chosen: postgres.Fragment) => postgres.PendingQuery<postgres.Row[]>,
  ): Promise<void> {
    if (spans.length === 0) return
    const [{ seqs }] = await sql<[{ seqs: string }]>`
      select array_to_string(array(
        select s.seq from json_to_recordset(${JSON.stringify(spans)}::text::json) span (since bigint, until bigint), lateral (
          select seq from sightings
          where relay_id = ${relayId} and created_at between span.since and span.until and last_seen_ms < ${beforeMs} offset 0
        ) s where ${where} and ${isNarrow ? eventIs(selected(sql, filter)) : sql`true`} limit ${MOST}), ',') as seqs`
    const all = seqs === '' ? [] : seqs.split(',')
    for (let at = 0; at < all.length; at += BATCH) {
      const some = `{${all.slice(at, at + BATCH).join()}}`
      const chosen = sql`seq = any (${some}::text::bigint[]) and relay_id + 0 = ${relayId} and last_seen_ms < ${beforeMs}`
      await sql.batch([sql`select lock_archive()`, statement(chosen)])
    }
  }

  const withdraw = (chosen: postgres.Fragment): postgres.PendingQuery<postgres.Row[]> => sql`
    with gone as (delete from sightings where ${chosen} returning 1),
    counted as (update archive_relays set events = events - (select count(*) from gone) where id = ${relayId})
    update archive_state set bytes = bytes - (select count(*) from gone) * sighting_bytes()`
  const isShown = sql`
    ${mayHide ? eventIs(sql`not e.kept and e.kind <> all (${PRIVATE_KINDS}::integer[])`) : sql`true`}
    and ${also.restricted ? sql`true` : eventIs(sql`e.readers is null`)}`
  const both = compared.flatMap((span) => clip(whole, span))
  await change({ spans: subtract(whole, compared), beforeMs: startedMs, where: isShown }, withdraw)
  if (unconfirmed.length > 0) {
    await change({ spans: both, beforeMs: startedMs, where: sql`${isUnconfirmed} and ${isShown}` }, withdraw)
  }
  if (also.passedOver && whole.length > 0) {
    const ranges = (spans: Span[]): string => `{${spans.map(({ since, until }) => `[${since},${until}]`).join()}}`
    await sql`
      delete from passed_over where relay_id = ${relayId} and last_seen_ms < ${startedMs}
        and created_at between ${Math.min(...whole.map(({ since }) => since))} and ${Math.max(...whole.map(({ until }) => until))}
        and created_at <@ ${ranges(whole)}::text::int8multirange
        and (not created_at <@ ${ranges(compared)}::text::int8multirange
          or id in (select split_ids(decode(${unconfirmed.join('')}, 'hex'))))`
  }
  await change(
    { spans: both, beforeMs: startedMs - freshMs, where: sql`not (${isUnconfirmed})` },
    (chosen) => sql`update sightings set last_seen_ms = ${startedMs} where ${chosen}`,
  )
}
