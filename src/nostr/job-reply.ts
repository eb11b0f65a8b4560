import type { NostrEvent } from 'nostr-tools/core'
import { v2 } from 'nostr-tools/nip44'
import { cipherOf } from './job-request.js'
import type { Cipher } from './signer.js'

export const FEEDBACK_KIND = 7000
export const RESULT_KIND_OFFSET = 1000
/** Relays stop at 64 KiB. The rest is room for `["EVENT", ...]` and a subscription's name. */
const MAX_EVENT_BYTES = 65_536 - 96
/** A result repeats its request, escaped, and its inputs: at this size a quarter of an event is still free. */
export const MAX_REQUEST_BYTES = 16_000
/** Every field of an event but its tags and content. */
const ENVELOPE_BYTES = 360

export type Status = 'payment-required' | 'processing' | 'partial' | 'success' | 'error'

/** A reply before it is dated, encrypted and signed. */
export interface Draft {
  kind: number
  tags: string[][]
  content: string
}

const bytes = (text: string): number => Buffer.byteLength(text)
const base64Bytes = (length: number): number => 4 * Math.ceil(length / 3)

function addressTags(request: NostrEvent): string[][] {
  return [
    ['e', request.id],
    ['p', request.pubkey],
  ]
}

export function resultDraft(request: NostrEvent, content: string): Draft {
  const last = cipherOf(request) ? [['encrypted']] : request.tags.filter(([name]) => name === 'i')
  const tags = [['request', JSON.stringify(request)], ...addressTags(request), ...last]
  return { kind: request.kind + RESULT_KIND_OFFSET, tags, content }
}

export interface Feedback {
  status: Status
  /** For a person. It may quote the input, so for an encrypted request it moves into the content. */
  info?: string
  content?: string
  tags?: string[][]
}

export function feedbackDraft(request: NostrEvent, { status, info, content = '', tags = [] }: Feedback): Draft {
  const isPrivate = cipherOf(request) !== undefined
  const code = status === 'error' ? `${info?.split(':')[0]}: the reason is in the encrypted content` : undefined
  const shown = isPrivate ? code : info
  const text = isPrivate ? content || (info ?? '') : content
  return {
    kind: FEEDBACK_KIND,
    tags: [
      shown ? ['status', status, shown] : ['status', status],
      ...addressTags(request),
      ...tags,
      ...(isPrivate && text ? [['encrypted']] : []),
    ],
    content: text,
  }
}

function contentBytes(content: string, cipher: Cipher | undefined): number {
  if (!cipher) return bytes(JSON.stringify(content))
  const length = Math.max(1, bytes(content))
  if (length > MAX_EVENT_BYTES) return length
  // NIP-04 pads to AES blocks and appends its IV; NIP-44 pads in steps and adds a version, nonce, length and MAC.
  return cipher === 'nip04'
    ? base64Bytes(length + 16 - (length % 16)) + 28
    : base64Bytes(v2.utils.calcPaddedLen(length) + 67)
}

/** About the size of the signed event, after encryption with `cipher`. */
export function eventBytes({ tags, content }: Omit<Draft, 'kind'>, cipher?: Cipher): number {
  return ENVELOPE_BYTES + bytes(JSON.stringify(tags)) + contentBytes(content, cipher)
}

/**
 * Whether the signed event will be small enough for relays, after encryption. With `isRelayed` it must also fit, as
 * escaped and encrypted text, in the events that carry it to a NIP-46 signer and back.
 */
export function fitsInEvent({ tags, content }: Draft, cipher: Cipher | undefined, isRelayed = false): boolean {
  if (!isRelayed) return eventBytes({ tags, content }, cipher) <= MAX_EVENT_BYTES
  const sent = cipher ? 'x'.repeat(contentBytes(content, cipher)) : content
  const texts = [JSON.stringify({ tags, content: sent }), content]
  return texts.every((text) =>
    fitsInEvent({ kind: 0, tags: [], content: JSON.stringify(text) + ' '.repeat(2 * ENVELOPE_BYTES) }, 'nip44'),
  )
}
