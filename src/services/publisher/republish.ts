import type { NostrEvent } from '../../nostr/event.js'
import type { Writer } from '../../relay-client/publish/writer.js'
import { pause } from '../../runtime/clock.js'

const WINDOW = 32
const WINDOW_CHARACTERS = 2 ** 21
const TRIES = 3
const DIALS = 3
/** It stops when the relay has given no final answer for this long. */
const STALL_MS = 120_000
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
export async function republishOver(
  writer: Writer,
  pages: AsyncIterable<NostrEvent[]>,
  signal: AbortSignal,
): Promise<Republished> {
  const reasons = new Map<string, number>()
  const counts = { accepted: 0, refused: 0 }
  const report = (stopped?: string): Republished => ({
    ...counts,
    reasons: Object.fromEntries(reasons),
    ...(stopped && { stopped }),
  })
  const refuse = (text: string): void => {
    const reason = text.slice(0, 120) || 'no reason given'
    const key = reasons.has(reason) || reasons.size < MAX_REASONS ? reason : 'other reasons'
    reasons.set(key, (reasons.get(key) ?? 0) + 1)
    counts.refused++
  }

  let failedDials = 0
  for await (const page of pages) {
    const queue = page.map((event) => ({ event, tries: 0, size: JSON.stringify(event).length }))
    let answeredAt = performance.now()
    while (queue.length > 0) {
      const waitMs = writer.waitMs(true)
      if (performance.now() + waitMs - answeredAt > STALL_MS) return report('the relay stopped taking events')
      if (waitMs > 0) await pause(waitMs + 1, signal)
      if (signal.aborted) return report('interrupted')
      const failure = await writer.connect()
      failedDials = failure ? failedDials + 1 : 0
      if (failure && (failure.isOurs || failedDials >= DIALS)) return report(failure.message)
      if (failure) continue

      const batch = queue.splice(0, writer.paces.background.isLimited ? 1 : fitting(queue))
      const left = await Promise.all(
        batch.map(async (item) => {
          const { meaning, reason } = await writer.send(item.event, true)
          if (meaning === 'again' || meaning === 'slow-down') return [item]
          if (meaning === 'accepted') counts.accepted++
          else if (meaning === 'permanent' || ++item.tries >= TRIES) refuse(reason)
          else return [item]
          answeredAt = performance.now()
          return []
        }),
      )
      queue.unshift(...left.flat())
    }
  }
  return report()
}

/** How many go on the wire together. One that has failed goes alone, so that it takes no other down with it. */
function fitting(queue: { size: number; tries: number }[]): number {
  let size = 0
  const end = queue.slice(0, WINDOW).findIndex((item) => {
    size += item.size
    return size > WINDOW_CHARACTERS || item.tries > 0
  })
  return end < 0 ? WINDOW : Math.max(1, end)
}
