import { createHash, hash } from 'node:crypto'
import { now } from '../../src/runtime/clock.js'
import { insertEvents } from '../../src/store/archive/events.js'
import { LOOP, type Owner } from '../../src/store/archive/owner.js'
import { archiveRelayId } from '../../src/store/archive/provenance.js'
import { toColumns } from '../../src/verifier/event-columns.js'
import { testContext } from './context.js'

export const hex = (name: string | number) => hash('sha256', String(name))
/** Text that does not compress. */
export const noise = (bytes: number, seed: string | number = 0) =>
  createHash('shake256', { outputLength: bytes * 0.75 })
    .update(String(seed))
    .digest('base64')

let serial = 0

/** Unsigned events of about 4 KB by as many authors, one a minute from `from` on. The store checks no signature. */
export function bulk(count: number, from: number, fields: (index: number) => object = () => ({})) {
  return Array.from({ length: count }, (_, index) => {
    const id = hex(`event ${serial++}`)
    const event = { id, pubkey: hex(id), sig: id + id, created_at: from + 60 * index, kind: 1, tags: [['t', 'x']] }
    return { ...event, content: noise(3200, id), ...fields(index) }
  })
}

/** A context whose `storage.max_size` leaves the archive `room` bytes. `url` names a database other than the test's. */
export async function archiveWith(room: number, storage: object = {}, settings: object = {}, url?: string) {
  const context = await testContext({ storage, ...settings }, url && { db: { url } })
  const { archive, config } = context
  const { sql } = context.db
  const files = async () => {
    const [row] = await sql`
      select pg_database_size(current_database()) as whole,
        pg_total_relation_size('archive_days') + pg_total_relation_size('archive_kinds') as counts`
    return row
  }
  const empty = await files()
  // Between two vacuums the counts by day take a few hundred KB at any size, which only a room this small would feel.
  const size = () => files().then(({ whole, counts }) => whole - (counts - empty.counts))
  config.storage.max_size = empty.whole + room
  /** As a sync would. Gives the ids that were turned away. */
  async function store(events, url?: string, owner: Owner = LOOP) {
    const relayId = url && (await archiveRelayId(sql, url, false))
    const refused = []
    for (let at = 0; at < events.length; at += 20) {
      const batch = events.slice(at, at + 20)
      const bytes = JSON.stringify(batch).length
      const inserted = await archive.write(owner, bytes, (as) => insertEvents(sql, toColumns(batch), relayId, as))
      refused.push(...inserted.refused.map(({ id }) => id))
    }
    return refused
  }
  const cover = async (url: string) => sql`
    insert into sync_coverage values (${await archiveRelayId(sql, url, false)}, 'all', '{}', int8multirange(int8range(0, ${now()})), 0)`
  const held = async (events) => {
    const ids = new Set((await sql`select encode(id, 'hex') from events`.values()).flat())
    return events.filter(({ id }) => ids.has(id))
  }
  /** Those of a relay's events that lie in covered seconds and are not in the archive. */
  const falselyCovered = async (events, url: string) => {
    // In this order, so that a drop in between is no false alarm.
    const kept = new Set(await held(events))
    const spans = await sql`
      select lower(span), upper(span) from sync_coverage join archive_relays on id = relay_id, unnest(covered) span where url = ${url}`
    return events.filter(
      (e) => !kept.has(e) && spans.some(({ lower, upper }) => lower <= e.created_at && e.created_at < upper),
    )
  }
  const tidy = () => archive.tidy(new AbortController().signal)
  return { context, archive, config, sql, size, store, cover, held, falselyCovered, tidy }
}
