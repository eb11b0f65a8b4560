import { hash } from 'node:crypto'
import { HTTPAuth } from 'nostr-tools/kinds'
import { type NostrEvent, tagValue } from './event.js'
import { type Verdict, verifyEvent } from './verify.js'

export const TOKEN_WINDOW_SECONDS = 60

interface AuthorizedRequest {
  /** Every absolute URL by which the request may have been addressed, the preferred one first. */
  urls: string[]
  method: string
  body: Uint8Array
}

function faultOf(event: NostrEvent, { urls, method, body }: AuthorizedRequest, now: number): string | undefined {
  if (event.kind !== HTTPAuth) return `the token must be of kind ${HTTPAuth}`
  if (Math.abs(event.created_at - now) > TOKEN_WINDOW_SECONDS) {
    return `the token must be dated within ${TOKEN_WINDOW_SECONDS} s of ${now}; sign a new one and check your clock`
  }
  if (!urls.includes(tagValue(event, 'u') ?? '')) {
    return `the u tag must be ${urls[0]}; for another address the operator sets http.public_url`
  }
  if (tagValue(event, 'method')?.toUpperCase() !== method) return `the method tag must be ${method}`
  const payload = event.tags.find(([name]) => name === 'payload')
  if (payload && payload[1]?.toLowerCase() !== hash('sha256', body)) {
    return 'the payload tag must be the SHA-256 of the body, byte for byte'
  }
  return undefined
}

/** NIP-98. The one in nostr-tools takes tokens dated in the future, and hashes the body after parsing it. */
export function checkHttpAuth(header: string | undefined, request: AuthorizedRequest, now: number): Verdict {
  const token = /^Nostr +([\w+/=-]+)$/i.exec(header ?? '')?.[1]
  if (!token) return { ok: false, reason: 'send the header "Authorization: Nostr <base64 of a NIP-98 event>"' }
  let value: unknown
  try {
    value = JSON.parse(Buffer.from(token, 'base64').toString())
  } catch {
    return { ok: false, reason: 'the token must be an event as JSON, in base64' }
  }
  const verdict = verifyEvent(value)
  if (!verdict.ok) return { ok: false, reason: `the token is not a valid event: ${verdict.reason}` }
  const reason = faultOf(verdict.event, request, now)
  return reason ? { ok: false, reason } : verdict
}
