import type { NostrEvent } from 'nostr-tools/core'

export type { NostrEvent }

type Tagged = Pick<NostrEvent, 'tags'>

const LOWER_HEX = /^[0-9a-f]*$/

/** Whether `value` is `bytes` bytes of lower-case hex, as ids and keys (32) and signatures (64) are. */
export function isHex(value: unknown, bytes = 32): value is string {
  return typeof value === 'string' && value.length === bytes * 2 && LOWER_HEX.test(value)
}

const isWhole = (value: unknown, max: number): value is number =>
  Number.isInteger(value) && (value as number) >= 0 && (value as number) <= max

// An empty tag is against NIP-01, but it is signed, relays hold it, and it harms nothing.
const isTag = (tag: unknown): tag is string[] => Array.isArray(tag) && tag.every((item) => typeof item === 'string')

/** A copy of `value` with just the seven NIP-01 fields, or what is wrong with its shape. Id and signature are not checked. */
export function shapeEvent(value: unknown): NostrEvent | string {
  if (typeof value !== 'object' || value === null || Array.isArray(value)) return 'an event must be a JSON object'
  const { id, pubkey, created_at, kind, tags, content, sig } = value as Record<string, unknown>
  if (!isHex(id)) return 'id must be 64 lower-case hex digits'
  if (!isHex(pubkey)) return 'pubkey must be 64 lower-case hex digits'
  if (!isHex(sig, 64)) return 'sig must be 128 lower-case hex digits'
  if (!isWhole(created_at, Number.MAX_SAFE_INTEGER)) return 'created_at must be a whole number of seconds, 0 or more'
  if (!isWhole(kind, 65_535)) return 'kind must be a whole number from 0 to 65535'
  if (!Array.isArray(tags) || !tags.every(isTag)) return 'tags must be a list of lists of strings'
  if (typeof content !== 'string') return 'content must be a string'
  return { id, pubkey, created_at, kind, tags, content, sig }
}

/** As `shapeEvent`, from JSON text. */
export function parseEvent(json: { toString(): string }): NostrEvent | string {
  try {
    return shapeEvent(JSON.parse(json.toString()))
  } catch {
    return 'it is not JSON'
  }
}

/**
 * Whether the id is the hash of the event. Libraries disagree on control characters: most write `\u0001` as JSON does,
 * while NIP-01 says to leave them as they are. Both are taken, and neither text can be read as a different event.
 */
export function hashesToId(
  event: NostrEvent,
  sha256: (text: string) => string,
  tagsJson: string = JSON.stringify(event.tags),
): boolean {
  const { id, pubkey, created_at, kind, content } = event
  const json = `[0,${JSON.stringify(pubkey)},${created_at},${kind},${tagsJson},${JSON.stringify(content)}]`
  if (sha256(json) === id) return true
  if (!json.includes('\\u00')) return false
  const verbatim = json.replace(/\\(?:\\|u(00[01][0-9a-f]))/g, (match, code?: string) =>
    code ? String.fromCharCode(Number.parseInt(code, 16)) : match,
  )
  return sha256(verbatim) === id
}

export function kindClass(kind: number): 'regular' | 'replaceable' | 'ephemeral' | 'addressable' {
  if (kind === 0 || kind === 3 || (kind >= 10_000 && kind < 20_000)) return 'replaceable'
  if (kind >= 20_000 && kind < 30_000) return 'ephemeral'
  return kind >= 30_000 && kind < 40_000 ? 'addressable' : 'regular'
}

/** The value of the first tag called `name`. */
export function tagValue(event: Tagged, name: string): string | undefined {
  return event.tags.find((tag) => tag[0] === name)?.[1]
}

/** The value of every tag called `name`. */
export function tagValues(event: Tagged, name: string): string[] {
  return event.tags.flatMap(([key, value]) => (key === name && value !== undefined ? [value] : []))
}

/** `kind:pubkey:d`, which all versions of a replaceable or addressable event share. Other events have none. */
export function addressOf(event: Pick<NostrEvent, 'kind' | 'pubkey' | 'tags'>): string | undefined {
  const group = kindClass(event.kind)
  if (group !== 'replaceable' && group !== 'addressable') return undefined
  return `${event.kind}:${event.pubkey}:${group === 'addressable' ? (tagValue(event, 'd') ?? '') : ''}`
}

/** The NIP-40 time at which the event expires, if it names one that can be read. */
export function expirationOf(event: Tagged): number | undefined {
  const value = tagValue(event, 'expiration')
  return value !== undefined && /^\d{1,15}$/.test(value) ? Number(value) : undefined
}

/** NIP-70: only its author may hand it to a relay. */
export function isProtected(event: Tagged): boolean {
  return event.tags.some((tag) => tag[0] === '-')
}

/** Reposts, and a community's approvals, have the other event's JSON as their content. */
const EMBEDDING_KINDS = [6, 16, 4550]

/** Whether it is protected, or would carry a protected event along, which NIP-70 forbids. */
export function guardsContent(event: Pick<NostrEvent, 'kind' | 'tags' | 'content'>): boolean {
  if (isProtected(event)) return true
  if (!EMBEDDING_KINDS.includes(event.kind) || !/\[\s*"(-|\\u002d)"/i.test(event.content)) return false
  try {
    const { tags } = JSON.parse(event.content)
    return Array.isArray(tags) && tags.some((tag) => Array.isArray(tag) && tag[0] === '-')
  } catch {
    return false
  }
}
