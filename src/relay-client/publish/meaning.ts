import { readRefusal } from '../refusal.js'

/** What a relay's OK asks of whoever wrote. `unclear` may or may not pass. */
export type Meaning = 'accepted' | 'permanent' | 'passing' | 'unclear' | 'slow-down' | 'log-in'

export function meaningOf(accepted: boolean, reason: string): Meaning {
  const { scope, cause, wantsLogin } = readRefusal(reason)
  if (accepted || cause === 'harmless') return 'accepted'
  if (scope === 'now') return cause === 'rate' ? 'slow-down' : 'passing'
  if (wantsLogin || cause === 'restricted') return 'log-in'
  return scope === 'unknown' ? 'unclear' : 'permanent'
}
