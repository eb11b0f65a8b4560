import { plainText } from '../../../runtime/text.js'
import type { Audit, AuditCheck } from '../../../shapes/audit.js'

/** Every check with its NIP, in the order of the result. */
const NIP_OF = {
  open: '01',
  tls: '01',
  nip11: '11',
  cors: '11',
  'page-cap': '11',
  'auth-required': '11',
  eose: '01',
  order: '01',
  limit: '01',
  bounds: '01',
  ids: '01',
  authors: '01',
  kinds: '01',
  tags: '01',
  filters: '01',
  signatures: '01',
  replaceable: '01',
  store: '01',
  live: '01',
  deletion: '09',
  expiration: '40',
  auth: '42',
  count: '45',
  search: '50',
  negentropy: '77',
} as const
/** A relay with one fault in these still speaks them, and clients that filter on them mean no more than that. */
const NEVER_REFUTED = [1, 11]
/** These are about how a relay is set up, and not about whether it speaks a NIP. */
const OF_SET_UP = ['open', 'tls', 'cors', 'page-cap', 'auth-required']
const MAX_DETAIL = 600

export type Finding = Pick<AuditCheck, 'outcome' | 'detail'>
export type Findings = Partial<Record<keyof typeof NIP_OF, Finding>>

export const pass = (detail: string): Finding => ({ outcome: 'pass', detail })
export const unknown = (detail: string): Finding => ({ outcome: 'unknown', detail })

/** `asked` is in words, or else the message or filter itself. */
export function fail(asked: string | object, came: string, change: string): Finding {
  const question = typeof asked === 'string' ? asked : `for ${JSON.stringify(asked)}`
  return { outcome: 'fail', detail: `Asked ${question}; ${came}. ${change}.` }
}

export const notClaimed = (nip: number): Finding => unknown(`NIP-${String(nip).padStart(2, '0')} is not claimed.`)

/** The advice for a claim that does not hold. */
export const orUnclaim = (change: string, nip: number): string => `${change}, or take ${nip} out of supported_nips`

/** Of several findings on one check, a failure counts before a pass, and a later one before an earlier. */
function weightiest(findings: Finding[]): Finding | undefined {
  const last = (wanted: Finding['outcome']): Finding | undefined =>
    findings.findLast(({ outcome }) => outcome === wanted)
  return last('fail') ?? last('pass') ?? last('unknown')
}

/** `untried` is the detail of each check that none of `parts` has a finding on. */
export function summarize(parts: Findings[], claimed: number[], untried: string): Pick<Audit, 'checks' | 'nips'> {
  const checks = Object.entries(NIP_OF).map(([id, nip]): AuditCheck => {
    const { outcome, detail } =
      weightiest(parts.flatMap((part) => part[id as keyof Findings] ?? [])) ?? unknown(untried)
    return { id, nip, outcome, detail: plainText(detail, MAX_DETAIL) }
  })
  const has = (nip: number, wanted: Finding['outcome']): boolean =>
    checks.some(
      ({ id, outcome, ...check }) => Number(check.nip) === nip && outcome === wanted && !OF_SET_UP.includes(id),
    )
  const confirmed = claimed.filter((nip) => has(nip, 'pass') && !has(nip, 'fail'))
  const refuted = claimed.filter((nip) => has(nip, 'fail') && !NEVER_REFUTED.includes(nip))
  return { checks, nips: { claimed, confirmed, refuted } }
}
