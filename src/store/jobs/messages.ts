import type { Message } from '../../nostr/direct-message.js'
import type { Cipher } from '../../nostr/signer.js'
import { DAY, now } from '../../runtime/clock.js'
import type { Sql } from '../database.js'
import { bytes } from './jobs.js'

/** Where a person is written to. */
export interface InboxList {
  /** Of their kind 10050, which is `dated`. */
  urls: string[]
  dated: number
  /** The read relays of their kind 10002. */
  reads: string[]
  soughtAt: number
}

export async function inboxOf(sql: Sql, pubkey: string): Promise<InboxList | undefined> {
  const [row] = await sql<InboxList[]>`
    select inbox as urls, inbox_dated as dated, reads, sought_at as "soughtAt" from correspondents where pubkey = ${bytes(pubkey)}`
  return row
}

export async function saveInbox(sql: Sql, pubkey: string, { urls, dated, reads, soughtAt }: InboxList): Promise<void> {
  await sql`
    insert into correspondents as held (pubkey, inbox, inbox_dated, reads, sought_at)
    values (${bytes(pubkey)}, ${urls}::text[], ${dated}, ${reads}::text[], ${soughtAt})
    on conflict (pubkey) do update set
      inbox = excluded.inbox, inbox_dated = excluded.inbox_dated, reads = excluded.reads, sought_at = excluded.sought_at
    where excluded.inbox_dated >= held.inbox_dated`
}

/** Of the replies to a person that were no job's. */
export interface TalkState {
  helpedAt: number
  talkedAt: number
  /** How many in a row. */
  idle: number
  /** What is written before this gets none. */
  quietUntil: number
}

export async function talkWith(sql: Sql, pubkey: string): Promise<TalkState> {
  const [row] = await sql<TalkState[]>`
    select helped_at as "helpedAt", talked_at as "talkedAt", idle, quiet_until as "quietUntil"
    from correspondents where pubkey = ${bytes(pubkey)}`
  return row ?? { helpedAt: 0, talkedAt: 0, idle: 0, quietUntil: 0 }
}

export async function saveTalk(
  sql: Sql,
  pubkey: string,
  { helpedAt, talkedAt, idle, quietUntil }: TalkState,
): Promise<void> {
  await sql`
    insert into correspondents (pubkey, helped_at, talked_at, idle, quiet_until)
    values (${bytes(pubkey)}, ${helpedAt}, ${talkedAt}, ${idle}, ${quietUntil})
    on conflict (pubkey) do update set
      helped_at = excluded.helped_at, talked_at = excluded.talked_at, idle = excluded.idle, quiet_until = excluded.quiet_until`
}

/** For a message that has started a job. */
export async function endIdleness(sql: Sql, { sender, writtenAt }: Message): Promise<void> {
  await sql`
    update correspondents set idle = 0, quiet_until = least(quiet_until, ${writtenAt})
    where pubkey = ${bytes(sender)} and (idle > 0 or quiet_until > ${writtenAt})`
}

export interface Question {
  cipher: Cipher
  sealed: string
  /** The message that it was asked in answer to, and its date. */
  answers: string
  after: number
  askedAt: number
}

export async function questionTo(sql: Sql, pubkey: string): Promise<Question | undefined> {
  const [row] = await sql<
    { question: Question | null }[]
  >`select question from correspondents where pubkey = ${bytes(pubkey)}`
  return row?.question ?? undefined
}

export async function saveQuestion(sql: Sql, pubkey: string, question: Question): Promise<void> {
  await sql`
    insert into correspondents (pubkey, talked_at, question)
    values (${bytes(pubkey)}, ${now()}, ${JSON.stringify(question)}::text::jsonb)
    on conflict (pubkey) do update set question = excluded.question`
}

/** Unless the question is this message's own, or a later one's. */
export async function dropQuestion(sql: Sql, { id, sender, writtenAt }: Message): Promise<void> {
  await sql`
    update correspondents set question = null
    where pubkey = ${bytes(sender)} and question ->> 'answers' <> ${id} and (question ->> 'after')::bigint <= ${writtenAt}`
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

/** For a wrap, or the message in it. False if it was marked before. */
export async function markOpened(sql: Sql, { id, created_at }: { id: string; created_at: number }): Promise<boolean> {
  return (await sql`insert into opened_messages values (${bytes(id)}, ${created_at}) on conflict do nothing`).count > 0
}

/** Forgets the messages dated before `before`, and the people who have no job and were last written to days ago. */
export async function pruneMessages(sql: Sql, before: number): Promise<void> {
  await sql`delete from opened_messages where created_at < ${before}`
  await sql`
    delete from correspondents
    where greatest(sought_at, helped_at, talked_at) < ${now() - 3 * DAY} and not exists (select from jobs where customer = pubkey)`
}
