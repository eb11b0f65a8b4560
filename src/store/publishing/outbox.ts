import { hash } from 'node:crypto'
import { addressOf, expirationOf, isHex, type NostrEvent, tagValue } from '../../nostr/event.js'
import { DAY, HOUR, now } from '../../runtime/clock.js'
import type { Standing } from '../../shares/standing.js'
import type { Sql } from '../database.js'

/** Notified with ids, joined by commas, when own events commit. */
export const OWN_EVENTS_CHANNEL = 'relaysonde_own_events'
/** Notified with a lane's name when a relay is owed an event. */
export const OUTBOX_CHANNEL = 'relaysonde_outbox'

const KEEP_SECONDS = 7 * DAY
/** Nothing replaces the last report on a relay that has died or been forgotten. */
const KEEP_REPORT_SECONDS = 30 * DAY
/** So that a flood of jobs cannot fill the disk, answers beyond this many go early. */
const KEEP_MOST = 200_000
const KEEP_AT_LEAST_SECONDS = 2 * HOUR
export const PRUNE_BATCH = 5000
/** On a relay that is slow to take answers, those to a flood of new keys keep no other waiting. */
const ANSWER_PRIORITY: Record<Standing, number> = { regular: -2, returning: -1, new: 0 }

export interface Destination {
  url: string
  /** True only for a relay that the operator wrote in the config. */
  trusted: boolean
}

export interface Publication {
  event: NostrEvent
  /** Besides the bot's own relay, which serves every published event. */
  relays: readonly Destination[]
  /** Of the customer whom it answers. */
  standing?: Standing
  /** How long the own relay serves it. Default: a week, or for a replaceable event until it is replaced. */
  keepSeconds?: number
}

/** How a tag is found in `own_events`: any text, of any length, becomes a short key. */
export function tagHash(name: string, value: string): string {
  return hash('sha256', JSON.stringify([name, value]), 'base64url').slice(0, 22)
}

/** One spelling for one relay, so that it gets one connection and each event once. */
export function canonicalUrl(url: string): string {
  return new URL(url).href
}

/** As the function `publish_events` takes it. */
export function toRow({ event, relays, standing = 'new', keepSeconds }: Publication): object {
  const { id, pubkey, created_at, kind, tags, content, sig } = event
  const address = addressOf(event)
  const expires = expirationOf(event)
  const job = tagValue(event, 'e')
  const customer = address ? undefined : tagValue(event, 'p')
  const keepFor = keepSeconds ?? (!address ? KEEP_SECONDS : kind === 30166 ? KEEP_REPORT_SECONDS : undefined)
  return {
    id: `\\x${id}`,
    pubkey: `\\x${pubkey}`,
    created_at,
    kind,
    address: `\\x${address ? hash('sha256', address) : id}`,
    expires_at: expires,
    keep_until: keepFor ? Math.min(expires ?? Infinity, now() + keepFor) : expires,
    tag_hashes: tags.flatMap(([name, value]) =>
      name?.length === 1 && value !== undefined ? tagHash(name, value) : [],
    ),
    json: JSON.stringify({ id, pubkey, created_at, kind, tags, content, sig }),
    // A customer is waiting for an answer; nobody is waiting for one relay report among thousands.
    priority: !address ? ANSWER_PRIORITY[standing] : kind === 30166 ? 2 : 1,
    job: isHex(job) ? job : undefined,
    customer: isHex(customer) ? `\\x${customer}` : undefined,
    urls: relays.map(({ url }) => canonicalUrl(url)),
    trusted_urls: relays.filter(({ trusted }) => trusted).map(({ url }) => canonicalUrl(url)),
  }
}

/**
 * Stores the bot's signed events and owes each to its relays, in one statement, so it belongs in the caller's
 * transaction. Of one address only the newest is kept; within one second NIP-01 lets the lower id win, so date a
 * replacement later than what it replaces. Publishing a current event again sends it again.
 */
export async function publish(sql: Sql, publications: readonly Publication[]): Promise<void> {
  if (publications.length === 0) return
  await sql`select publish_events(${JSON.stringify(publications.map(toRow))}::text::jsonb, ${now()})`
}

/** The bot's current event at a replaceable or addressable address. */
export async function ownEventAt(
  sql: Sql,
  { kind, pubkey, d = '' }: { kind: number; pubkey: string; d?: string },
): Promise<NostrEvent | undefined> {
  const [row] = await sql<{ json: string }[]>`
    select json from own_events where address = ${hash('sha256', `${kind}:${pubkey}:${d}`, 'buffer')}`
  return row && JSON.parse(row.json)
}

/** Stops serving and sending one of the bot's events. */
export async function withdraw(sql: Sql, id: string): Promise<void> {
  await sql`delete from own_events where id = decode(${id}, 'hex')`
}

/** Stops serving and sending the bot's kind 30166 on these relays. */
export async function withdrawReports(sql: Sql, pubkey: string, urls: string[]): Promise<void> {
  if (urls.length === 0) return
  const addresses = urls.map((url) => hash('sha256', `30166:${pubkey}:${url}`))
  await sql`
    delete from own_events where address = any (array(select decode(hex, 'hex') from unnest(${addresses}::text[]) hex))`
}

/** Removes answers and messages that were stored before a time, ahead of their week. Says how many. */
export async function pruneAnswers(sql: Sql, before: number): Promise<number> {
  const { count } = await sql`
    delete from own_events where address = any (array(
      select address from own_events where keep_until < ${before + KEEP_SECONDS} and address = id and expires_at is null
      limit 200000 for update skip locked
    ))`
  return count
}

/** Removes up to `PRUNE_BATCH` own events whose time is up, with what is still owed of them, and says how many. */
export async function pruneOwnEvents(sql: Sql, most = KEEP_MOST): Promise<number> {
  const { count } = await sql`
    delete from own_events where address = any (array(
      select address from own_events
      where keep_until <= greatest(${now()}, (
          select keep_until from own_events where keep_until is not null and kind <> 30166
          order by keep_until desc offset ${most} limit 1
        )) and (keep_until <= ${now()} or kind <> 30166 and created_at < ${now() - KEEP_AT_LEAST_SECONDS})
      limit ${PRUNE_BATCH} for update skip locked
    ))`
  return count
}
