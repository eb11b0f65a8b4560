import { refusalPrefix } from '../nostr/relay-message.js'
import { DAY, HOUR, MINUTE } from '../runtime/clock.js'

/** What a relay's OK asks of us. `unclear` may or may not pass. */
export type Meaning = 'accepted' | 'permanent' | 'passing' | 'unclear' | 'slow-down' | 'log-in'

// Several relays limit the rate under `blocked:` or `error:`, or under no prefix.
const TOO_FAST =
  /rate.?limit|slow down|too (fast|many (events|concurrent|open|active|sub|req|mess))|not(e|ing) too much|max(imum)? .*subscriptions/i
const NO_LOGIN = /\bunauthenticated\b|\bnot authenticated\b|\bauth(?:entication)?[ -](?:is )?required\b/i
const UNITS: Record<string, number> = { s: 1, m: MINUTE, h: HOUR, d: DAY }

export function asksToSlowDown(reason: string): boolean {
  return TOO_FAST.test(reason) || banSeconds(reason) !== undefined
}

export function asksForLogin(reason: string): boolean {
  return NO_LOGIN.test(reason)
}

/** For how long the relay has banned us, if the ban is one that passes. An hour is what such relays give by default. */
export function banSeconds(reason: string): number | undefined {
  if (!/\bban(ned)?\b/i.test(reason)) return undefined
  const [, amount, unit = ''] = /(\d+) ?(s|m|h|d)(?:ec|in|our|ay|\b)/i.exec(reason) ?? []
  if (amount) return Math.min(DAY, Number(amount) * (UNITS[unit.toLowerCase()] ?? 1))
  return TOO_FAST.test(reason) || /temporar|later|an hour/i.test(reason) ? HOUR : undefined
}

export function meaningOf(accepted: boolean, reason: string): Meaning {
  const prefix = refusalPrefix(reason)
  // `mute:` only says that nobody was listening to an ephemeral event.
  if (accepted || prefix === 'duplicate' || prefix === 'mute') return 'accepted'
  if (asksToSlowDown(reason)) return 'slow-down'
  if (asksForLogin(reason) || prefix === 'restricted') return 'log-in'
  if (prefix === 'error') return 'passing'
  // strfry adds `replaced:` and `deleted:`.
  return prefix || /^(replaced|deleted):/.test(reason) ? 'permanent' : 'unclear'
}
