import { type NostrEvent, tagValue } from '../nostr/event.js'
import { Problem } from '../runtime/problem.js'
import { decodeChunk, digestOf } from '../shapes/event-chunks.js'

/** The numbered `partial` events of one job, which may arrive in any order. */
export class Chunks {
  private readonly received = new Map<string, { content: string; isGzip: boolean }>()

  constructor(private readonly verified: (value: unknown) => NostrEvent | undefined) {}

  /** False if the feedback is no chunk. */
  add(event: NostrEvent, content: string): boolean {
    const number = tagValue(event, 'chunk')
    if (number === undefined) return false
    this.received.set(`${event.pubkey} ${number}`, { content, isGzip: tagValue(event, 'compress') === 'gzip' })
    return true
  }

  /** The events, oldest first, or undefined while a chunk is missing. Throws if they are not what was promised. */
  async assemble(
    provider: string,
    { chunks, digest }: { chunks: number; digest: string },
  ): Promise<NostrEvent[] | undefined> {
    if (chunks > this.received.size) return undefined
    const parts = Array.from({ length: chunks }, (_, index) => this.received.get(`${provider} ${index + 1}`))
    if (!parts.every((part) => part !== undefined)) return undefined
    const lines = await Promise.all(parts.map(({ content, isGzip }) => decodeChunk(content, isGzip)))
    const events = lines.flat().map((line) => {
      const event = this.verified(JSON.parse(line))
      if (!event) throw new Problem('unavailable', 'the provider sent an event whose shape, id or signature is wrong')
      return event
    })
    if (digestOf(events.map(({ id }) => id)) !== digest) {
      throw new Problem('unavailable', 'the events that the provider sent do not match its digest')
    }
    return events.sort((a, b) => a.created_at - b.created_at)
  }
}
