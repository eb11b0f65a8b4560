import type { Context } from '../context.js'
import { isUnlisted } from '../net/unlisted.js'
import { kindClass, type NostrEvent } from '../nostr/event.js'
import { changesBetween, entriesOf, fullnessOf } from '../nostr/list-changes.js'
import { FOLLOW_LIST, listedRelays, listOfRelays } from '../nostr/relay-list.js'
import { versionBeforeWipe } from '../nostr/wipes.js'
import { Problem } from '../runtime/problem.js'
import type { OldVersion, Version } from '../shapes/backup.js'
import { eventsById } from '../store/archive/events.js'
import { STRANGER, type Viewer, visibleIds } from '../store/archive/visibility.js'
import { listsNamingRelays, relaysHolding } from '../store/backup/backups.js'
import type { Sql } from '../store/database.js'
import { versionIds } from '../store/people/lists.js'
import { validUrls } from './list-search.js'

const PAGE = 100
const MAX_RELAYS = 20
/** A follow list may be a megabyte. */
const READ_AT_ONCE = 10

/** An author who asks for their own versions. */
export interface Asker {
  author: string
  /** Nobody else reads the answer. Otherwise it has only versions that were public in their day. */
  isPrivate: boolean
}

const viewerOf = ({ author, isPrivate }: Asker): Viewer =>
  isPrivate ? { pubkeys: [author], oldVersions: 'own' } : { ...STRANGER, oldVersions: 'all' }

/** A page of an author's versions of one list, newest first, each compared with the one before it. */
export async function listVersions(
  sql: Sql,
  asker: Asker,
  kind: number,
  until = Number.MAX_SAFE_INTEGER,
): Promise<{ versions: Version[]; nextUntil?: number }> {
  const oldestFirst = (
    await versionIds(sql, { author: asker.author, viewer: viewerOf(asker), kind, until, limit: PAGE + 1 })
  ).reverse()
  const versions: Version[] = []
  let before = new Set<string>()
  for (let start = 0; start < oldestFirst.length; start += READ_AT_ONCE) {
    const ids = oldestFirst.slice(start, start + READ_AT_ONCE)
    const events = (await eventsById(sql, ids)).sort((a, b) => ids.indexOf(a.id) - ids.indexOf(b.id))
    for (const event of events) {
      const entries = entriesOf(event)
      const { added, removed } = changesBetween(before, entries)
      const { id, created_at: createdAt } = event
      versions.unshift({ id, createdAt, ...fullnessOf(event), added: added.length, removed: removed.length })
      before = entries
    }
  }
  return { versions: versions.slice(0, PAGE), nextUntil: versions[PAGE]?.createdAt }
}

/** If the author's follow list looks wiped: the version in force, and the last before the wipe. */
export async function wipeOf(sql: Sql, author: string): Promise<{ before: Version; current: Version } | undefined> {
  const { versions } = await listVersions(sql, { author, isPrivate: true }, FOLLOW_LIST)
  const [current, before] = [versions[0], versionBeforeWipe(versions)]
  return current && before && { before, current }
}

/** An old or current version of one of the author's lists. */
export async function ownVersion(sql: Sql, asker: Asker, id: string): Promise<NostrEvent> {
  const [event] = await eventsById(sql, await visibleIds(sql, [id], viewerOf(asker)))
  if (event?.pubkey === asker.author && kindClass(event.kind) === 'replaceable') return event
  throw new Problem('not-found', 'the archive has no such version of yours; ask without id for the list')
}

/** A version with what is needed to put it back. */
export async function oldVersion({ config, db }: Context, author: string, id: string): Promise<OldVersion> {
  const { sql } = db
  const asker = { author, isPrivate: true }
  const [viewer, event] = [viewerOf(asker), await ownVersion(sql, asker, id)]
  const newest = await versionIds(sql, { author, viewer, kind: event.kind, until: Number.MAX_SAFE_INTEGER, limit: 1 })
  const [current = event] = await eventsById(sql, newest)
  const list = listOfRelays(await listsNamingRelays(sql, author, viewer))
  const relays = validUrls(list ? listedRelays(list, 'write') : []).slice(0, MAX_RELAYS)
  const holders = (await relaysHolding(sql, author, viewer, MAX_RELAYS)).filter((url) => !isUnlisted(config, url))
  return { event, current, relays, holders }
}
