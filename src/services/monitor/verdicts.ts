import { type Cause, readRefusal } from '../../relay-client/refusal.js'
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

/** The difficulty that a refusal asks for, as in `pow: difficulty 3 is less than 20`. */
export function wantedDifficulty(reason: string): number | undefined {
  const numbers = reason.replace(/nip-?\d+/gi, '').match(/\b\d{1,3}\b/g)
  return numbers ? Math.max(...numbers.map(Number)) : undefined
}

interface Verdict {
  value: boolean | null
  cause?: Cause
  error?: string
}

const EXPLANATIONS: Record<Cause, [verdict: false | null, text: string]> = {
  auth: [false, 'it wants a login, and did not let a new key in'],
  payment: [false, 'it wants payment'],
  restricted: [false, 'it refused'],
  blocked: [false, 'it refused'],
  unexplained: [false, 'it refused'],
  pow: [null, 'it wants more proof of work than a probe does'],
  kind: [null, 'it refused this kind, and may take others'],
  ephemeral: [null, 'it takes no ephemeral events, and may take others'],
  unfit: [null, 'it found fault with the probe'],
  harmless: [null, 'it refused for now'],
  rate: [null, 'it refused for now'],
  trouble: [null, 'it refused for now'],
}

function verdictOf({ accepted, reason }: Reply, probe: 'read' | 'write'): Verdict {
  if (accepted !== false) return accepted ? { value: true } : { value: null, error: plainText(reason) }
  const refusal = readRefusal(reason)
  const cause = refusal.scope === 'now' ? 'trouble' : refusal.cause
  if (cause === 'harmless' && probe === 'write') return { value: true }
  const [value, text] = EXPLANATIONS[cause]
  return { value, cause, error: plainText(reason ? `${text}: ${reason}` : `${text}, giving no reason`) }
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
  if (read.cause === 'payment' || write.cause === 'payment') requirements.payment = true
  // By NIP-11, `restricted_writes` includes payment and proof of work.
  if (demands.pow || write.value === false || write.cause === 'kind') requirements.writes = true
  return {
    readable: read.value,
    writable: write.value,
    requirements,
    errors: { ...(read.error && { read: read.error }), ...(write.error && { write: write.error }) },
  }
}
