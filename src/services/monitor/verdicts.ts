import { refusalPrefix } from '../../nostr/relay-message.js'
import { plainText } from '../../runtime/text.js'
import type { Check } from '../../shapes/check.js'

/** The last answer to a probe. `accepted` is null when none came, and `reason` is then ours. */
export interface Reply {
  accepted: boolean | null
  reason: string
  ms: number
}

/** What was asked of us on the way to the last answers. */
export interface Demands {
  auth: boolean
  pow: boolean
}

type Refusal = 'auth' | 'payment' | 'pow' | 'kind' | 'ephemeral' | 'passing' | 'harmless' | 'policy'

/** Many relays give no prefix, or `blocked:` for everything, so the words count too. */
export function refusalOf(reason: string): Refusal {
  const prefix = refusalPrefix(reason)
  if (prefix === 'auth-required') return 'auth'
  if (prefix === 'pow') return 'pow'
  // `mute:` is an ephemeral event that was taken, but that nobody was listening for.
  if (prefix === 'mute' || prefix === 'duplicate') return 'harmless'
  if (prefix === 'rate-limited') return 'passing'
  if (/\b(?:pay|paid|paying|payments?|sats|invoices?|admission)\b/i.test(reason)) return 'payment'
  if (/\bunauthenticated\b|\bnot authenticated\b|\bauth(?:entication)? (?:is )?required\b/i.test(reason)) return 'auth'
  if (/\bproof[ -]of[ -]work\b/i.test(reason)) return 'pow'
  // This prefix is about who writes, as in "restricted: only members may post this kind".
  if (prefix === 'restricted') return 'policy'
  if (/\bephemeral\b/i.test(reason)) return 'ephemeral'
  if (/\bkinds?\b/i.test(reason)) return 'kind'
  if (prefix === 'error' || prefix === 'invalid' || /\brate[ -]?limit|\btoo (?:many|fast)\b/i.test(reason)) {
    return 'passing'
  }
  return 'policy'
}

/** The difficulty that a refusal asks for, as in `pow: difficulty 3 is less than 20`. */
export function wantedDifficulty(reason: string): number | undefined {
  const numbers = reason.replace(/nip-?\d+/gi, '').match(/\b\d{1,3}\b/g)
  return numbers ? Math.max(...numbers.map(Number)) : undefined
}

interface Verdict {
  value: boolean | null
  refusal?: Refusal
  error?: string
}

const EXPLANATIONS: Record<Exclude<Refusal, 'harmless'>, [verdict: false | null, text: string]> = {
  auth: [false, 'it wants a login, and did not let a new key in'],
  payment: [false, 'it wants payment'],
  policy: [false, 'it refused'],
  pow: [null, 'it wants more proof of work than a probe does'],
  kind: [null, 'it refused this kind, and may take others'],
  ephemeral: [null, 'it takes no ephemeral events, and may take others'],
  passing: [null, 'it refused for now'],
}

function verdictOf({ accepted, reason }: Reply, probe: 'read' | 'write'): Verdict {
  if (accepted !== false) return accepted ? { value: true } : { value: null, error: plainText(reason) }
  const refusal = refusalOf(reason)
  if (refusal === 'harmless' && probe === 'write') return { value: true }
  const [value, text] = EXPLANATIONS[refusal === 'harmless' ? 'passing' : refusal]
  return { value, refusal, error: plainText(reason ? `${text}: ${reason}` : `${text}, giving no reason`) }
}

/** What the two probes showed. What they showed overrides `claimed`; the rest of it stands. */
export function judge(
  replies: { read: Reply; write: Reply },
  demands: Demands,
  claimed: Check['requirements'],
): Pick<Check, 'readable' | 'writable' | 'requirements' | 'errors'> {
  const read = verdictOf(replies.read, 'read')
  const write = verdictOf(replies.write, 'write')
  const requirements = { ...claimed }
  if (write.value) Object.assign(requirements, { payment: false, pow: false, writes: false })
  if (read.value && write.value !== null) requirements.auth = false
  if (demands.auth) requirements.auth = true
  if (demands.pow) requirements.pow = true
  if (read.refusal === 'payment' || write.refusal === 'payment') requirements.payment = true
  // By NIP-11, `restricted_writes` includes payment and proof of work.
  if (demands.pow || write.value === false || write.refusal === 'kind') requirements.writes = true
  return {
    readable: read.value,
    writable: write.value,
    requirements,
    errors: { ...(read.error && { read: read.error }), ...(write.error && { write: write.error }) },
  }
}
