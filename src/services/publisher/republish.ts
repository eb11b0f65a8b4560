import type { NostrEvent } from '../../nostr/event.js'
import type { Writer } from '../../relay-client/publish/writer.js'

const WINDOW = 32
const MAX_REASONS = 10

export interface Republished {
  /** Those that the relay already had are among these. */
  accepted: number
  refused: number
  /** How often each reason was given. */
  reasons: Record<string, number>
  /** Why it ended before the last event, if it did. */
  stopped?: string
}

/** Hands `pages` to the writer's relay as fast as it takes them. */
export async function republishOver(writer: Writer, pages: AsyncIterable<NostrEvent[]>): Promise<Republished> {
  const reasons = new Map<string, number>()
  const report: Republished = { accepted: 0, refused: 0, reasons: {} }
  const offer = async (event: NostrEvent): Promise<void> => {
    const { outcome, reason } = await writer.publish(event, { isBackground: true })
    if (outcome === 'unsent') report.stopped = reason
    else if (outcome !== 'refused') report.accepted++
    else {
      const text = reason.slice(0, 120) || 'no reason given'
      const key = reasons.has(text) || reasons.size < MAX_REASONS ? text : 'other reasons'
      reasons.set(key, (reasons.get(key) ?? 0) + 1)
      report.refused++
    }
  }
  for await (const page of pages) {
    for (const queue = [...page]; queue.length > 0 && !report.stopped; )
      await Promise.all(queue.splice(0, writer.paces.background.isLimited ? 1 : WINDOW).map(offer))
    if (report.stopped) break
  }
  return { ...report, reasons: Object.fromEntries(reasons) }
}
