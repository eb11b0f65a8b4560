import { z } from 'zod'
import { readEventId, readPubkey } from '../nostr/nip19.js'
import { normalizeRelayUrl } from '../nostr/relay-url.js'
import { DAY, HOUR, MINUTE, now } from '../runtime/clock.js'
import { plainText } from '../runtime/text.js'

// Job params, query strings and command options all arrive as text. These schemas read it as people type it.

const SPANS: Record<string, number> = { s: 1, m: MINUTE, h: HOUR, d: DAY, w: 7 * DAY, y: 365 * DAY }
const ISO_TIME = /^(\d{4}-\d\d-\d\d)(?:[t ](\d\d:\d\d(?::\d\d(?:\.\d+)?)?) ?(z|[+-]\d\d:?\d\d)?)?$/
const WORDS = new Map([
  ...['true', 'yes', 'on', '1'].map((word) => [word, true] as const),
  ...['false', 'no', 'off', '0'].map((word) => [word, false] as const),
])

const quoted = (value: unknown): string => `"${plainText(String(value), 70)}"`

/** Text that `read` makes sense of, or else an issue that quotes it and gives the `hint`. */
export function typed<T>(read: (text: string) => T | undefined, hint: string): z.ZodType<T, string> {
  return z.string(`give one value: ${hint}`).transform((text, context) => {
    const value = read(text.trim())
    if (value !== undefined) return value
    context.addIssue(`cannot read ${quoted(text)}; write ${hint}`)
    return z.NEVER
  })
}

function readTime(input: string, direction: 1 | -1): number | undefined {
  const text = input.toLowerCase()
  if (text === 'now') return now()
  if (/^\d{1,10}$/.test(text)) return Number(text)
  if (/^\d{13}$/.test(text)) return Math.floor(Number(text) / 1000)
  const [, amount, unit = '', ago] = /^(\d{1,9}(?:\.\d+)?) ?([smhdwy])( ago)?$/.exec(text) ?? []
  if (amount) return Math.max(0, now() + (ago ? -1 : direction) * Math.round(Number(amount) * Number(SPANS[unit])))
  const [, date = '', clock = '00:00', zone = 'z'] = ISO_TIME.exec(text) ?? []
  const ms = Date.parse(`${date}T${clock}${zone.toUpperCase()}`)
  // Date.parse rolls 30 February over into March.
  return ms >= 0 && new Date(date).toISOString().startsWith(date) ? Math.floor(ms / 1000) : undefined
}

function time(direction: 1 | -1, span: string): z.ZodType<number> {
  const hint = `Unix seconds, an ISO date such as 2026-01-31 or 2026-01-31T12:00Z, or a span such as ${span}`
  return z.preprocess(
    (value) => (typeof value === 'number' ? String(value) : value),
    typed((text) => readTime(text, direction), hint),
  )
}

// The hints for keys quote nothing back: what was typed in their place may be an nsec.
function hexId(read: (text: string) => string | undefined, hint: string): z.ZodType<string, string> {
  return z.string(hint).transform((text, context) => {
    const hex = read(text.trim())
    if (hex === undefined) context.addIssue(hint)
    return hex ?? z.NEVER
  })
}

/** Hex, npub or nprofile; gives lower-case hex. */
export const typedPubkey = hexId(readPubkey, 'write a public key as an npub or 64 hex digits')

/** Hex, note or nevent; gives lower-case hex. */
export const typedEventId = hexId(readEventId, 'write an event as a note, an nevent or 64 hex digits')

/** Unix seconds. `24h` is that long ago, and a date with no zone is UTC. */
export const typedTime = time(-1, '24h (ago)')

/** Like `typedTime`, but `24h` is that long from now. */
export const typedFutureTime = time(1, '7d (from now)')

/** A URL or a bare host; gives the normalised URL. */
export const typedRelayUrl = z.string('give one relay, such as wss://relay.example.com').transform((text, context) => {
  const parsed = normalizeRelayUrl(text, 'typed')
  if ('url' in parsed) return parsed.url
  context.addIssue(`not a relay URL: ${parsed.reason}`)
  return z.NEVER
})

export const typedBoolean: z.ZodType<boolean> = z.preprocess(
  (value) => (typeof value === 'string' ? (WORDS.get(value.trim().toLowerCase()) ?? value) : value),
  z.boolean('write true or false'),
)

export function typedInteger(min: number, max: number): z.ZodType<number> {
  const hint = `write a whole number from ${min} to ${max}`
  return z.preprocess(
    (value) => (typeof value === 'string' && /^\s*-?\d+\s*$/.test(value) ? Number(value) : value),
    z.int(hint).min(min, hint).max(max, hint),
  )
}

/** One of `words`, in any case. */
export function typedWord<const Word extends string>(words: readonly Word[]): z.ZodType<Word> {
  return z.preprocess(
    (value) => (typeof value === 'string' ? value.trim().toLowerCase() : value),
    z.enum(words, `write one of ${words.join(', ')}`),
  )
}

/** Several values, or one with commas or spaces between the items, or both. */
export function typedList<T>(item: z.ZodType<T>, max: number, what = 'value'): z.ZodType<T[]> {
  const split = (value: unknown): unknown[] =>
    typeof value === 'string' ? value.split(/[\s,]+/).filter(Boolean) : [value]
  return z.preprocess(
    (value) => (value === undefined ? [] : [value].flat().flatMap(split)),
    z.array(item).min(1, `give at least one ${what}`).max(max, `give at most ${max} values`),
  )
}

/** What is wrong with an input, in one line that names each field: the message of an `invalid` Problem. */
export function describeIssues(error: z.ZodError): string {
  const lines = error.issues.map(({ path, message }) => {
    const field = path.filter((part) => typeof part === 'string').join('.')
    return field ? `${field}: ${message}` : message
  })
  return plainText([...new Set(lines)].slice(0, 3).join('; '), 500)
}
