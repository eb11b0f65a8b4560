/** What a relay sends. An `event` is as it came: nothing about it has been checked. */
export type RelayMessage =
  | { type: 'EVENT'; subscription: string; event: unknown }
  | { type: 'EOSE'; subscription: string; hints: string[] }
  | { type: 'CLOSED'; subscription: string; reason: string }
  | { type: 'OK'; id: string; accepted: boolean; reason: string }
  | { type: 'NOTICE'; reason: string }
  | { type: 'AUTH'; challenge: string }
  | { type: 'COUNT'; subscription: string; count: number | undefined }
  | { type: 'NEG-MSG'; subscription: string; payload: string }
  | { type: 'NEG-ERR'; subscription: string; reason: string }

const MAX_REASON_LENGTH = 1000
const MAX_CHALLENGE_LENGTH = 1000

const reasonFrom = (value: unknown): string => (typeof value === 'string' ? value.slice(0, MAX_REASON_LENGTH) : '')

/** Undefined for anything that is not a message we know. A missing reason is an empty one. */
export function parseRelayMessage(frame: string): RelayMessage | undefined {
  let parsed: unknown
  try {
    parsed = JSON.parse(frame)
  } catch {
    return undefined
  }
  if (!Array.isArray(parsed)) return undefined
  const [type, first, second, third]: unknown[] = parsed
  if (typeof first !== 'string') return undefined
  switch (type) {
    case 'EVENT':
      return { type, subscription: first, event: second }
    case 'EOSE':
      return {
        type,
        subscription: first,
        hints: Array.isArray(second) ? second.filter((hint) => typeof hint === 'string') : [],
      }
    case 'CLOSED':
    case 'NEG-ERR':
      return { type, subscription: first, reason: reasonFrom(second) }
    case 'OK':
      return typeof second === 'boolean' ? { type, id: first, accepted: second, reason: reasonFrom(third) } : undefined
    case 'NOTICE':
      return { type, reason: reasonFrom(first) }
    case 'AUTH':
      return first.length <= MAX_CHALLENGE_LENGTH ? { type, challenge: first } : undefined
    case 'COUNT': {
      const { count, approximate, limited } = (second ?? {}) as Record<string, unknown>
      const isExact = Number.isSafeInteger(count) && (count as number) >= 0 && approximate !== true && limited !== true
      return { type, subscription: first, count: isExact ? (count as number) : undefined }
    }
    case 'NEG-MSG':
      return typeof second === 'string' ? { type, subscription: first, payload: second } : undefined
    default:
      return undefined
  }
}

const PREFIXES = [
  'auth-required',
  'payment-required',
  'rate-limited',
  'restricted',
  'blocked',
  'duplicate',
  'invalid',
  'unsupported',
  'mute',
  'pow',
  'error',
] as const
export type RefusalPrefix = (typeof PREFIXES)[number]

const PREFIXED = new RegExp(`^\\s*(?:error:\\s*)?(${PREFIXES.join('|')})\\s*(?::|$)`, 'i')

/** The machine-readable prefix of an OK, CLOSED or NOTICE reason. strfry puts `ERROR: ` before the real one. */
export function refusalPrefix(reason: string): RefusalPrefix | undefined {
  return PREFIXED.exec(reason)?.[1]?.toLowerCase() as RefusalPrefix | undefined
}
