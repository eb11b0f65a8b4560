import type { Check } from '../shapes/check.js'
import { kindClass } from './event.js'

export type Nip11 = NonNullable<Check['nip11']>

/** Beyond this, the largest fields are left out, so that the document fits in events and results. */
const MAX_KEPT_BYTES = 16_384
const MAX_DEPTH = 8
const MAX_LIST = 200
const STANDARD_FIELDS = new Set(
  `name description banner icon pubkey self contact supported_nips software version terms_of_service privacy_policy
  posting_policy limitation retention relay_countries language_tags tags attributes payments_url fees`.split(/\s+/),
)

const isObject = (value: unknown): value is Record<string, unknown> =>
  typeof value === 'object' && value !== null && !Array.isArray(value)

// PostgreSQL's jsonb refuses both.
const storable = (text: string): string => text.toWellFormed().replaceAll('\0', '\ufffd')

function tame(value: unknown, depth: number): unknown {
  if (typeof value === 'string') return storable(value)
  if (typeof value === 'number') return Number.isFinite(value) ? value : null
  if (typeof value !== 'object' || value === null) return value
  if (depth >= MAX_DEPTH) return null
  if (Array.isArray(value)) return value.map((item) => tame(item, depth + 1))
  return Object.fromEntries(Object.entries(value).map(([key, item]) => [storable(key), tame(item, depth + 1)]))
}

/** The document as the relay wrote it, made safe to store, or why the body is none. Odd fields stay: see `claimsOf`. */
export function parseNip11(body: Uint8Array): Nip11 | string {
  const text = new TextDecoder().decode(body)
  let parsed: unknown
  try {
    parsed = JSON.parse(text)
  } catch {
    return /^\s*</.test(text)
      ? 'the reply is a web page; the server ignores "Accept: application/nostr+json"'
      : 'the reply is not JSON'
  }
  if (!isObject(parsed)) return 'the reply is not a JSON object'

  const fields = Object.entries(tame(parsed, 0) as Nip11)
  const bySize = fields
    .map((field) => ({ field, bytes: Buffer.byteLength(JSON.stringify(field)) }))
    .sort((a, b) => +STANDARD_FIELDS.has(b.field[0]) - +STANDARD_FIELDS.has(a.field[0]) || a.bytes - b.bytes)
  const kept = new Set<unknown>()
  let room = MAX_KEPT_BYTES
  for (const { field, bytes } of bySize) {
    if (bytes > room) continue
    room -= bytes
    kept.add(field)
  }
  return Object.fromEntries(fields.filter((field) => kept.has(field)))
}

/** Sets apart the non-standard fields with digits in them, such as an uptime: they would make every document new. */
export function splitCounters(document: Nip11): { stable: Nip11; counters: Nip11 | null } {
  const isCounter = ([key, value]: [string, unknown]): boolean =>
    !STANDARD_FIELDS.has(key) && /\d/.test(JSON.stringify(value))
  const fields = Object.entries(document)
  const counters = fields.filter(isCounter)
  return {
    stable: Object.fromEntries(fields.filter((field) => !isCounter(field))),
    counters: counters.length > 0 ? Object.fromEntries(counters) : null,
  }
}

export interface Claims {
  /** As in `N` tags: decimal without leading zeros, or two hex digits such as `7D`. */
  nips: string[]
  software?: string
  version?: string
  topics: string[]
  languages: string[]
  types: string[]
  /** Those that `retention` says are kept for no time at all. */
  refusedKinds: string[]
  requirements: Check['requirements']
}

function wordsIn(value: unknown, pattern: RegExp, spell = (word: string): string => word): string[] {
  const items: unknown[] = Array.isArray(value) ? value : typeof value === 'string' ? value.split(',') : [value]
  const words = items.flatMap((item) => (typeof item === 'string' || typeof item === 'number' ? String(item) : []))
  return [...new Set(words.map((word) => spell(word.trim())).filter((word) => pattern.test(word)))].slice(0, MAX_LIST)
}

const shortText = (value: unknown): string | undefined =>
  typeof value === 'string' && /^\P{Cc}{1,200}$/u.test(value.trim()) ? value.trim() : undefined

/** What a document says of its relay. Each field is read by itself, so that a bad one costs no other. */
export function claimsOf(document: Nip11 | null): Claims {
  const limitation = isObject(document?.limitation) ? document.limitation : {}
  const pow = limitation.min_pow_difficulty
  const flags = {
    auth: limitation.auth_required,
    payment: limitation.payment_required,
    pow: typeof pow === 'number' ? pow > 0 : undefined,
    writes: limitation.restricted_writes,
  }
  const retention: unknown[] = Array.isArray(document?.retention) ? document.retention : []
  const unkept = retention.flatMap((rule) => (isObject(rule) && rule.time === 0 ? rule.kinds : []))
  return {
    nips: wordsIn(document?.supported_nips, /^(?:\d{1,5}|[0-9A-F]{2})$/, (word) =>
      word
        .toUpperCase()
        .replace(/^NIP-?/, '')
        .replace(/^0+(?=\d+$)/, ''),
    ),
    software: shortText(document?.software),
    version: shortText(document?.version),
    topics: wordsIn(document?.tags, /^\P{Cc}{1,40}$/u, (word) => word.toLowerCase()).slice(0, 20),
    languages: wordsIn(document?.language_tags, /^[a-z]{2}$/, (word) => word.toLowerCase().replace(/-.*/s, '')),
    types: wordsIn(document?.attributes, /^[A-Z][A-Za-z0-9]{1,39}$/).slice(0, 20),
    refusedKinds: wordsIn(unkept, /^\d{1,5}$/).filter((kind) => kindClass(Number(kind)) !== 'ephemeral'),
    requirements: Object.fromEntries(Object.entries(flags).filter(([, flag]) => typeof flag === 'boolean')),
  }
}
