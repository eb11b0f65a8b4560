// Replaceable events that say how things stand: profiles, relay lists, announcements.
import { isDeepStrictEqual } from 'node:util'
import type postgres from 'postgres'
import { addressOf, type NostrEvent, tagValue } from '../../nostr/event.js'
import type { Draft } from '../../nostr/job-reply.js'
import type { Signer } from '../../nostr/signer.js'
import { now } from '../../runtime/clock.js'
import type { Sql } from '../database.js'
import { type Destination, ownEventAt, publish, tagHash, withdraw } from './outbox.js'

const DELETION = 5

export const saysTheSame = (held: NostrEvent | undefined, draft: Draft): held is NostrEvent =>
  held?.content === draft.content && isDeepStrictEqual(held.tags, draft.tags)

/** A relay refuses whatever is not dated later than that. */
async function takenBackAt(sql: Sql, address: string): Promise<number> {
  const [{ at }] = await sql<[{ at: number | null }]>`
    select max(created_at) as at from own_events where kind = ${DELETION} and tag_hashes && ${[tagHash('a', address)]}::text[]`
  return at ?? 0
}

/** What has not changed is sent as it was signed, so a restart makes no new versions, until it is `renewSeconds` old. */
export async function publishCurrent(
  sql: Sql,
  signer: Signer,
  drafts: Draft[],
  relays: readonly Destination[],
  renewSeconds = Infinity,
): Promise<NostrEvent[]> {
  const { pubkey } = signer
  const current = async (draft: Draft): Promise<NostrEvent> => {
    const held = await ownEventAt(sql, { kind: draft.kind, pubkey, d: tagValue(draft, 'd') })
    const before = held?.created_at ?? (await takenBackAt(sql, String(addressOf({ ...draft, pubkey }))))
    if (saysTheSame(held, draft) && now() - before < renewSeconds) return held
    return signer.sign({ ...draft, created_at: Math.max(now(), before + 1) })
  }
  const events = await Promise.all(drafts.map(current))
  await publish(
    sql,
    events.map((event) => ({ event, relays })),
  )
  return events
}

/** Stops serving the signer's event at an address, if there is one, and asks the relays to delete it (NIP-09). */
export async function takeBack(
  pool: postgres.Sql,
  signer: Signer,
  { kind, d }: { kind: number; d: string },
  relays: readonly Destination[],
): Promise<void> {
  const held = await ownEventAt(pool, { kind, pubkey: signer.pubkey, d })
  if (!held) return
  const tags = [
    ['e', held.id],
    ['a', String(addressOf(held))],
    ['k', String(kind)],
  ]
  const event = await signer.sign({ kind: DELETION, tags, content: '', created_at: Math.max(now(), held.created_at) })
  await pool.begin(async (sql) => {
    await withdraw(sql, held.id)
    await publish(sql, [{ event, relays }])
  })
}
