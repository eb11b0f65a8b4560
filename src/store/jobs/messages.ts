import { DAY, HOUR, now } from '../../runtime/clock.js'
import type { Sql } from '../database.js'
import { bytes } from './jobs.js'

/** A person's kind 10050. */
export interface InboxList {
  urls: string[]
  dated: number
  soughtAt: number
}

export async function inboxOf(sql: Sql, pubkey: string): Promise<InboxList | undefined> {
  const [row] = await sql<InboxList[]>`
    select inbox as urls, inbox_dated as dated, sought_at as "soughtAt" from correspondents where pubkey = ${bytes(pubkey)}`
  return row
}

export async function saveInbox(sql: Sql, pubkey: string, { urls, dated, soughtAt }: InboxList): Promise<void> {
  await sql`
    insert into correspondents as held (pubkey, inbox, inbox_dated, sought_at)
    values (${bytes(pubkey)}, ${urls}::text[], ${dated}, ${soughtAt})
    on conflict (pubkey) do update set inbox = excluded.inbox, inbox_dated = excluded.inbox_dated, sought_at = excluded.sought_at
    where excluded.inbox_dated >= held.inbox_dated`
}

/** Help is due to a message written an hour after the last help, so reading an older one again never brings more. */
const helpedBefore = (writtenAt: number): number => Math.min(writtenAt, now()) - HOUR

export async function isHelpDue(sql: Sql, pubkey: string, writtenAt: number): Promise<boolean> {
  const rows =
    await sql`select from correspondents where pubkey = ${bytes(pubkey)} and helped_at > ${helpedBefore(writtenAt)}`
  return rows.length === 0
}

/** False if it is not due. */
export async function markHelped(sql: Sql, pubkey: string, writtenAt: number): Promise<boolean> {
  const { count } = await sql`
    insert into correspondents as held (pubkey, helped_at) values (${bytes(pubkey)}, ${now()})
    on conflict (pubkey) do update set helped_at = excluded.helped_at where held.helped_at <= ${helpedBefore(writtenAt)}`
  return count === 1
}

/** False if the job has ended, or its sender has been told already that it takes a while. */
export async function markAcknowledged(sql: Sql, job: string): Promise<boolean> {
  const { count } = await sql`
    update jobs set is_acknowledged = true where id = ${bytes(job)} and finished_ms is null and not is_acknowledged`
  return count === 1
}

/** Those of `ids` that `markOpened` was given. */
export async function openedAmong(sql: Sql, ids: string[]): Promise<Set<string>> {
  const rows = await sql<{ id: string }[]>`
    select encode(id, 'hex') as id from opened_messages where id = any (${ids.map(bytes)}::bytea[])`
  return new Set(rows.map(({ id }) => id))
}

export async function markOpened(sql: Sql, { id, created_at }: { id: string; created_at: number }): Promise<void> {
  await sql`insert into opened_messages values (${bytes(id)}, ${created_at}) on conflict do nothing`
}

/** Forgets the messages dated before `before`, and the people who have no job and were last written to days ago. */
export async function pruneMessages(sql: Sql, before: number): Promise<void> {
  await sql`delete from opened_messages where created_at < ${before}`
  await sql`
    delete from correspondents
    where greatest(sought_at, helped_at) < ${now() - 3 * DAY} and not exists (select from jobs where customer = pubkey)`
}
