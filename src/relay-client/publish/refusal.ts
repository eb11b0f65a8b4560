import { refusalPrefix } from '../../nostr/relay-message.js'

/** What a relay's OK asks of us. `unclear` may or may not pass. */
export type Meaning = 'accepted' | 'permanent' | 'passing' | 'unclear' | 'slow-down' | 'log-in'

// Several relays limit the rate under `blocked:` or `error:`, or under no prefix.
const TOO_FAST = /rate.?limit|slow down|too (fast|many (events|requests|messages))|noting too much/i

export function asksToSlowDown(reason: string): boolean {
  return TOO_FAST.test(reason)
}

export function meaningOf(accepted: boolean, reason: string): Meaning {
  const prefix = refusalPrefix(reason)
  // `mute:` only says that nobody was listening to an ephemeral event.
  if (accepted || prefix === 'duplicate' || prefix === 'mute') return 'accepted'
  if (asksToSlowDown(reason)) return 'slow-down'
  if (prefix === 'auth-required' || prefix === 'restricted') return 'log-in'
  if (prefix === 'error') return 'passing'
  // strfry adds `replaced:` and `deleted:`.
  return prefix || /^(replaced|deleted):/.test(reason) ? 'permanent' : 'unclear'
}
