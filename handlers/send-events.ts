import type { JobCall } from '../src/jobs/job.js'
import type { NostrEvent } from '../src/nostr/event.js'
import type { Delivered } from '../src/shapes/backup.js'
import { digestOf, NDJSON } from '../src/shapes/event-chunks.js'
import { typedWord } from '../src/shapes/typed-input.js'
import { LimitMet } from '../src/shares/limit.js'
import { type Viewer, visibleIds } from '../src/store/archive/visibility.js'
import type { Abilities } from './define.js'

export const compressParam = typedWord(['gzip', 'none'])
  .default('none')
  .describe(`For the events that output ${NDJSON} sends`)

interface Found {
  count: number
  pages: AsyncIterable<NostrEvent[]>
  /** Finds them on the bot's own relay, should they be too many. */
  filter: Record<string, unknown>
  /** Whether the customer of an encrypted job is sent their old versions too. */
  oldVersions?: 'own'
}

/** Sends the events as chunks, if the request asks for that. */
export async function sendEvents(
  call: JobCall<unknown, { compress: 'gzip' | 'none' }>,
  { db, ownRelayUrl }: Abilities,
  { count, pages, filter, oldVersions }: Found,
): Promise<Delivered | undefined> {
  if (call.output?.trim().toLowerCase() !== NDJSON) return undefined
  // Anyone can read the chunks of a request in clear.
  const viewer: Viewer = { pubkeys: call.isPrivate ? [call.customer] : [], oldVersions }
  const sent: string[] = []
  async function* lines(): AsyncGenerator<string[]> {
    for await (const page of pages) {
      const ids = page.map(({ id }) => id)
      const visible = new Set(await visibleIds(db.sql, ids, viewer))
      sent.push(...visible)
      yield page.filter(({ id }) => visible.has(id)).map((event) => JSON.stringify(event))
    }
  }
  const chunks = await call.sendLines(lines(), call.params.compress === 'gzip')
  if (chunks instanceof LimitMet) return { chunks: 0, relay: ownRelayUrl(), filter, limit: chunks.message }
  return chunks === undefined
    ? { chunks: 0, relay: ownRelayUrl(), filter }
    : { chunks, events: sent.length, withheld: count - sent.length, digest: digestOf(sent) }
}
