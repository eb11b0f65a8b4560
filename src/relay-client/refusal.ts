// The one reading of what a relay says when it refuses. Many give no prefix, or `blocked:` for everything, so the words
// count too.
import { refusalPrefix } from '../nostr/relay-message.js'
import { DAY, HOUR, MINUTE } from '../runtime/clock.js'

/** How far a refusal reaches. One for `now` says nothing of the relay's policy, and is never a verdict on it. */
export type Scope = 'now' | 'event' | 'key' | 'unknown'

const SCOPES = {
  /** Slow down, or a ban that passes. */
  rate: 'now',
  /** The relay is in trouble, or says to come back later. */
  trouble: 'now',
  /** It has the event, or took an ephemeral one that nobody was listening for. */
  harmless: 'event',
  pow: 'event',
  kind: 'event',
  ephemeral: 'event',
  /** The event or filter is malformed or too large, or was replaced or deleted. */
  unfit: 'event',
  auth: 'key',
  payment: 'key',
  /** Another key's login might be let in. */
  restricted: 'key',
  blocked: 'key',
  unexplained: 'unknown',
} as const satisfies Record<string, Scope>

export type Cause = keyof typeof SCOPES

export interface Refusal {
  scope: Scope
  cause: Cause
  /** It speaks of a missing login, whatever else it says. */
  wantsLogin: boolean
  /** For a ban that passes. */
  banSeconds?: number
}

const TOO_FAST =
  /rate.?limit|slow down|too (fast|many (events|concurrent|open|active|sub|req|mess))|not(e|ing) too much|max(imum)? .*subscriptions/i
const NO_LOGIN = /\bunauthenticated\b|\bnot authenticated\b|\bauth(?:entication)?[ -](?:is )?required\b/i
const PAYMENT = /\b(?:pay|paid|paying|payments?|sats|invoices?|admission)\b/i
const PASSING = /\btemporar|\b(?:again|back|retry) (?:later|shortly|soon|in \d)/i
const UNITS: Record<string, number> = { s: 1, m: MINUTE, h: HOUR, d: DAY }

/** An hour is what relays that name no time give by default. */
function passingBan(reason: string): number | undefined {
  if (!/\bban(ned)?\b/i.test(reason)) return undefined
  const [, amount, unit = ''] = /(\d+) ?(s|m|h|d)(?:ec|in|our|ay|\b)/i.exec(reason) ?? []
  if (amount) return Math.min(DAY, Number(amount) * (UNITS[unit.toLowerCase()] ?? 1))
  return TOO_FAST.test(reason) || /temporar|later|an hour/i.test(reason) ? HOUR : undefined
}

function causeOf(reason: string, isBan: boolean): Cause {
  const prefix = refusalPrefix(reason)
  if (prefix === 'duplicate' || prefix === 'mute') return 'harmless'
  if (isBan || TOO_FAST.test(reason)) return 'rate'
  if (prefix === 'auth-required') return 'auth'
  if (prefix === 'pow') return 'pow'
  if (prefix === 'payment-required' || PAYMENT.test(reason)) return 'payment'
  if (NO_LOGIN.test(reason)) return 'auth'
  if (/\bproof[ -]of[ -]work\b/i.test(reason)) return 'pow'
  if (prefix !== 'invalid' && PASSING.test(reason)) return 'trouble'
  // This prefix is about who writes, as in "restricted: only members may post this kind".
  if (prefix === 'restricted') return 'restricted'
  if (/\bephemeral\b/i.test(reason)) return 'ephemeral'
  if (/\bkinds?\b/i.test(reason)) return 'kind'
  if (prefix === 'error') return 'trouble'
  // strfry adds `replaced:` and `deleted:`.
  if (prefix === 'invalid' || prefix === 'unsupported' || /^(replaced|deleted):|\btoo many\b/i.test(reason))
    return 'unfit'
  return prefix ? 'blocked' : 'unexplained'
}

/** Reads the reason of an OK that is false, a CLOSED or a NOTICE. */
export function readRefusal(reason: string): Refusal {
  const banSeconds = passingBan(reason)
  const cause = causeOf(reason, banSeconds !== undefined)
  // "error: could not save this kind 1 event" names a kind, and is still the relay's own failure.
  const isFailure = SCOPES[cause] === 'event' && refusalPrefix(reason) === 'error'
  return { scope: isFailure ? 'now' : SCOPES[cause], cause, wantsLogin: NO_LOGIN.test(reason), banSeconds }
}

export const causeOfRefusal = (reason: string | undefined): Cause => readRefusal(reason ?? '').cause
