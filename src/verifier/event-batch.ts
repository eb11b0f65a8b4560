import { hash } from 'node:crypto'
import { kindClass, type NostrEvent, shapeEvent } from '../nostr/event.js'
import { type Selection, selector } from '../nostr/selection.js'
import type { Span } from '../nostr/spans.js'
import { hasRightId, hasRightSignature } from '../nostr/verify.js'
import { ColumnBuilder, type EventColumns } from './event-columns.js'

export const MAX_EVENT_BYTES = 8 * 2 ** 20

/** Raw events on their way to a worker thread. */
export interface RawBatch {
  /** UTF-8 JSON texts, end to end. */
  bytes: Uint8Array
  lengths: number[]
  /** The id and signature, 96 bytes each, of those that the archive already has. */
  held: Uint8Array
  filter?: Selection & Span
}

export type RejectionCause = 'shape' | 'id' | 'filter' | 'signature'

export interface CheckedBatch {
  /** Valid events that the archive may lack. */
  fresh?: EventColumns
  freshIds: string[]
  /** Valid copies of events that it has. */
  copies: string[]
  /** Events of kinds that are not meant to be stored, and are not. */
  ephemeral: number
  /** `key` is the same for the same text. */
  rejections: { index: number; cause: RejectionCause; reason: string; key: string }[]
}

function parseEvent(json: Buffer): NostrEvent | string {
  if (json.length > MAX_EVENT_BYTES) return `the event is larger than ${MAX_EVENT_BYTES} bytes`
  try {
    return shapeEvent(JSON.parse(json.toString()))
  } catch {
    return 'this is not JSON'
  }
}

/** All the work on events that needs no database. */
export function checkBatch({ bytes, lengths, held, filter }: RawBatch): CheckedBatch {
  const result: CheckedBatch = { copies: [], ephemeral: 0, freshIds: [], rejections: [] }
  const reject = (index: number, json: Buffer, cause: RejectionCause, reason: string): void => {
    result.rejections.push({ index, cause, reason, key: hash('sha1', json, 'base64') })
  }
  const isSelected = selector(filter ?? {})
  const { since = 0, until = Number.POSITIVE_INFINITY } = filter ?? {}
  const heldHex = Buffer.from(held.buffer, held.byteOffset, held.length).toString('hex')
  const heldSigs = new Map<string, string>()
  for (let at = 0; at < heldHex.length; at += 192)
    heldSigs.set(heldHex.slice(at, at + 64), heldHex.slice(at + 64, at + 192))

  const fresh = new ColumnBuilder()
  let offset = bytes.byteOffset
  for (const [index, length] of lengths.entries()) {
    const json = Buffer.from(bytes.buffer, offset, length)
    offset += length
    const event = parseEvent(json)
    const tagsJson = typeof event === 'string' ? '' : JSON.stringify(event.tags)
    if (typeof event === 'string') reject(index, json, 'shape', event)
    else if (!hasRightId(event, tagsJson)) reject(index, json, 'id', 'id is not the hash of the event')
    else if (!isSelected(event) || event.created_at < since || event.created_at > until) {
      reject(index, json, 'filter', 'the event is outside the filter')
    } else if (kindClass(event.kind) === 'ephemeral') result.ephemeral++
    else if (heldSigs.get(event.id) === event.sig) {
      // The same hash and the same signature as an event that was verified before.
      result.copies.push(event.id)
    } else if (!hasRightSignature(event)) reject(index, json, 'signature', 'the signature is wrong')
    else {
      result.freshIds.push(event.id)
      fresh.add(event, tagsJson)
    }
  }
  if (!fresh.isEmpty) result.fresh = fresh.build()
  return result
}
