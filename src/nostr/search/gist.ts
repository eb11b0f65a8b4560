// A found event in a few words, for a message or the status page.
import { neventEncode, npubEncode } from 'nostr-tools/nip19'
import { parseJson, plainText } from '../../runtime/text.js'
import { type NostrEvent, tagValue } from '../event.js'
import { hasFields, hasText, PROFILE } from './document.js'

export interface Gist {
  /** A name or a title; empty if it has none. */
  title: string
  /** The NIP-05 address that a profile claims. It is not checked. */
  address: string
  text: string
  /** An npub or an nevent, which any app opens. */
  pointer: string
}

const TITLE_LENGTH = 80

/** A stranger's text on one line. */
const line = (text: unknown, length: number): string =>
  typeof text === 'string'
    ? plainText(
        text
          .slice(0, 10 * length)
          .replace(/\s+/g, ' ')
          .trim(),
        length,
      )
    : ''

export function gistOf(event: NostrEvent, length: number): Gist {
  const { id, pubkey, kind, content } = event
  const fields = (hasFields(kind) ? parseJson(content) : undefined) as Record<string, unknown> | null | undefined
  const title = fields?.display_name || fields?.name || tagValue(event, 'title') || tagValue(event, 'name')
  const summary = fields?.about || tagValue(event, 'summary') || tagValue(event, 'description')
  return {
    title: line(title, TITLE_LENGTH),
    address: line(fields?.nip05, TITLE_LENGTH),
    text: line(summary || (hasText(kind) && content), length),
    pointer: kind === PROFILE ? npubEncode(pubkey) : neventEncode({ id, author: pubkey, kind }),
  }
}
