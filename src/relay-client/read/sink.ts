import type { EventHead } from '../../nostr/event-head.js'
import type { Span } from '../../nostr/spans.js'
import type { Gap } from '../../shapes/sync-report.js'

/** Where the events of a reading go, and what is found out about their seconds. */
export interface Sink {
  /** An event as the relay sent it, unchecked. `isNew` says that `Holdings.adopt` did not have it. */
  take(json: Buffer, head: EventHead | undefined, isNew?: boolean): void
  /** While true, the relay is held back until `room` resolves. */
  readonly full: boolean
  /** Resolves when more events may be asked for. */
  room(): Promise<void>
  /** All events of these spans have been handed over. */
  cover(spans: Span[]): void
  /** Events may be missing here, whatever else is said of these seconds. */
  miss(gaps: Gap[]): void
  /** With these NIP-77 is tried first. Without, it serves only for what windows leave in doubt. */
  readonly holdings?: Holdings
}

/** The events that the reader already has. Items are packed as for negentropy. */
export interface Holdings {
  /** Up to `limit` of the newest items in a span that the relay was seen to hold. */
  seenBefore(span: Span, limit: number): Promise<Buffer>
  /** The relay still holds these items of `seenBefore`. */
  keep(items: Buffer): void
  /** Takes those of the relay's `ids` that need no download, and returns them. */
  adopt(ids: string[]): Promise<{ ids: string[]; times: number[] }>
  /** Resolves once `seenBefore` knows all that was taken. */
  settle(): Promise<void>
}
