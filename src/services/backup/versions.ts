import { changesBetween, entriesOf } from '../../nostr/list-changes.js'
import type { Version } from '../../shapes/backup.js'
import { eventsById } from '../../store/archive/events.js'
import type { Sql } from '../../store/database.js'
import { versionIds } from '../../store/people/lists.js'

const PAGE = 100
/** A follow list may be a megabyte. */
const READ_AT_ONCE = 10

/** A page of an author's versions of one list, newest first, each compared with the one before it. */
export async function listVersions(
  sql: Sql,
  wanted: { author: string; kind: number; until: number },
): Promise<{ versions: Version[]; nextUntil?: number }> {
  const oldestFirst = (await versionIds(sql, { ...wanted, limit: PAGE + 1 })).reverse()
  const versions: Version[] = []
  let before = new Set<string>()
  for (let start = 0; start < oldestFirst.length; start += READ_AT_ONCE) {
    const ids = oldestFirst.slice(start, start + READ_AT_ONCE)
    const events = (await eventsById(sql, ids)).sort((a, b) => ids.indexOf(a.id) - ids.indexOf(b.id))
    for (const event of events) {
      const entries = entriesOf(event)
      const { added, removed } = changesBetween(before, entries)
      const { id, kind, created_at: createdAt } = event
      versions.unshift({ id, kind, createdAt, entries: entries.size, added: added.length, removed: removed.length })
      before = entries
    }
  }
  return { versions: versions.slice(0, PAGE), nextUntil: versions[PAGE]?.createdAt }
}
