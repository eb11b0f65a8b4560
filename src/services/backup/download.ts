import type { EventFilter } from '../../nostr/filter.js'
import { eventTexts, newestKeys, piecesOf } from '../../store/archive/event-queries.js'
import type { Viewer } from '../../store/archive/visibility.js'
import type { Sql } from '../../store/database.js'

const PAGE = 2000
/** What one download holds in memory while its client is slow. */
const PIECE_BYTES = 256_000

/** All that the own relay would serve the viewer, newest first, as JSON Lines. No connection is held between pieces. */
export async function* eventLines(sql: Sql, filter: EventFilter, viewer: Viewer, page = PAGE): AsyncGenerator<string> {
  let { until, limit: left = Infinity } = filter
  /** Those of the second `until` that have gone out. Each page starts with them again. */
  let sent = new Set<string>()
  while (left > 0) {
    const limit = sent.size + Math.min(left, Math.max(page, sent.size))
    const keys = await newestKeys(sql, { ...filter, until }, viewer, limit)
    const fresh = keys.filter(({ id }) => !sent.has(id)).slice(0, left)
    for (const piece of piecesOf(fresh, PIECE_BYTES)) {
      const texts = await eventTexts(sql, piece)
      yield piece.map(({ id }) => (texts.has(id) ? `${texts.get(id)}\n` : '')).join('')
    }
    if (keys.length < limit) return
    left -= fresh.length
    until = keys.at(-1)?.createdAt ?? 0
    sent = new Set(keys.filter(({ createdAt }) => createdAt === until).map(({ id }) => id))
  }
}
