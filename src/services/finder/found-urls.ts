import type { NostrEvent } from '../../nostr/event.js'
import { parseJson } from '../../runtime/text.js'

/** More than any person's list has. */
const MAX_URLS_IN_EVENT = 100
const HINTED_TAGS = new Set(['e', 'p', 'a', 'q', 'E', 'P', 'A', 'zap'])
const RELAY_SCHEME = /^\s*wss?:\/\//i

/** One answer of an API: a list, or `{relays: [...], total}`, of strings or of objects with a `url`. */
export function listPage(body: Uint8Array): { urls: string[]; total?: number } | undefined {
  const parsed = parseJson(new TextDecoder().decode(body))
  const { relays, total } = (Array.isArray(parsed) ? { relays: parsed } : (parsed ?? {})) as Record<string, unknown>
  if (!Array.isArray(relays)) return undefined
  const urls = relays.map((entry) => {
    const url: unknown = typeof entry === 'string' ? entry : (entry?.url ?? entry?.relayUrl ?? entry?.relay_url)
    // Kept as an empty URL, so that it is counted as refused.
    return typeof url === 'string' ? url : ''
  })
  return { urls, total: typeof total === 'number' ? total : undefined }
}

function urlsInContent({ kind, content }: NostrEvent): string[] {
  if (kind === 2) return [content]
  // Before NIP-65, clients kept their relays as the keys of the follow list's content.
  const relays = kind === 3 && content.startsWith('{') ? parseJson(content) : undefined
  return relays ? Object.keys(relays) : []
}

function urlsInTag(kind: number, [name = '', ...values]: string[]): string[] {
  if (name === 'relays') return values
  if (name === 'r' || name === 'relay' || (name === 'd' && kind === 30166)) return values.slice(0, 1)
  return HINTED_TAGS.has(name) ? values.slice(1, 2) : []
}

/** The distinct texts in an event that are meant as relay URLs, not yet normalised. */
export function urlsInEvent(event: NostrEvent): string[] {
  const found = new Set(urlsInContent(event))
  for (const tag of event.tags) for (const url of urlsInTag(event.kind, tag)) found.add(url)
  return [...found].filter((url) => RELAY_SCHEME.test(url)).slice(0, MAX_URLS_IN_EVENT)
}
