import { plainText } from '../../../runtime/text.js'
import type { Audit, AuditCheck } from '../../../shapes/audit.js'
import { CHECKS, type CheckId } from './rules.js'

/** A relay with one fault in these still speaks them, and clients that filter on them mean no more than that. */
const NEVER_REFUTED = [1, 11]
/** These are about how a relay is set up, and not about whether it speaks a NIP. */
const OF_SET_UP: CheckId[] = ['open', 'tls', 'cors', 'page-cap', 'auth-required']
const MAX_SEEN = 450

export interface Finding {
  outcome: AuditCheck['outcome'] | 'warning'
  /** What was asked and what came, as a sentence. */
  seen: string
  /** For a failure or a warning: what the operator can do. */
  change?: string
  /** The feature was seen to work for other filters. */
  isPartial?: boolean
  /** Its evidence is that something did not come, which a query that fails inside a relay would explain too. */
  restsOnAbsence?: boolean
}
export type Findings = Partial<Record<CheckId, Finding>>

export const pass = (seen: string): Finding => ({ outcome: 'pass', seen })
export const unknown = (seen: string): Finding => ({ outcome: 'unknown', seen })

/** `asked` is in words, or else the message or filter itself. */
export function sentence(asked: string | object, came: string): string {
  return `Asked ${typeof asked === 'string' ? asked : `for ${JSON.stringify(asked)}`}; ${came}.`
}

export function fail(asked: string | object, came: string, change: string): Finding {
  return { outcome: 'fail', seen: sentence(asked, came), change }
}

export function warn(asked: string | object, came: string, change: string): Finding {
  return { outcome: 'warning', seen: sentence(asked, came), change }
}

export const byAbsence = (finding: Finding): Finding => ({ ...finding, restsOnAbsence: true })
export const isAdverse = ({ outcome }: Finding): boolean => outcome === 'fail' || outcome === 'warning'

export const notClaimed = (nip: number): Finding => unknown(`NIP-${String(nip).padStart(2, '0')} is not claimed.`)

/** The advice for a claim that does not hold. */
export const orUnclaim = (change: string, nip: number): string => `${change}, or take ${nip} out of supported_nips`

/** Of several findings on one check the gravest counts, and a later one before an earlier. */
function weightiest(findings: Finding[]): Finding | undefined {
  const last = (wanted: Finding['outcome']): Finding | undefined =>
    findings.findLast(({ outcome }) => outcome === wanted)
  return last('fail') ?? last('warning') ?? last('pass') ?? last('unknown')
}

function discounted(finding: Finding): Finding {
  if (!finding.restsOnAbsence) return finding
  return unknown(`${finding.seen} Other requests failed by chance, so that shows nothing.`)
}

function detailOf(id: CheckId, { outcome, seen, change }: Finding): string {
  const [nip, rule] = CHECKS[id]
  const sentences = [plainText(seen, MAX_SEEN), change && `${change}.`, outcome !== 'unknown' && `NIP-${nip}: ${rule}.`]
  return sentences.filter(Boolean).join(' ')
}

function standingOf(nip: number, findings: Finding[]): 'confirmed' | 'partial' | 'refuted' | undefined {
  const has = (wanted: Finding['outcome']): boolean => findings.some(({ outcome }) => outcome === wanted)
  if (findings.some(({ isPartial }) => isPartial)) return 'partial'
  if (has('fail')) return NEVER_REFUTED.includes(nip) ? 'partial' : 'refuted'
  return has('pass') ? 'confirmed' : undefined
}

interface Circumstances {
  claimed: number[]
  /** Said of each check that has no finding. */
  untried: string
  /** The relay was seen to fail by chance. */
  isUnsteady?: boolean
}

export function summarize(
  parts: Findings[],
  { claimed, untried, isUnsteady }: Circumstances,
): Pick<Audit, 'checks' | 'warnings' | 'nips'> {
  const judged = (Object.keys(CHECKS) as CheckId[]).map((id) => {
    const findings = parts.flatMap((part) => part[id] ?? [])
    const finding = weightiest(isUnsteady ? findings.map(discounted) : findings) ?? unknown(untried)
    return { id, nip: CHECKS[id][0], finding, detail: detailOf(id, finding) }
  })
  const findingsOn = (claim: number): Finding[] =>
    judged.flatMap(({ id, nip, finding }) => (Number(nip) === claim && !OF_SET_UP.includes(id) ? finding : []))
  const those = (wanted: ReturnType<typeof standingOf>): number[] =>
    claimed.filter((nip) => standingOf(nip, findingsOn(nip)) === wanted)
  return {
    checks: judged.map(({ id, nip, detail, finding: { outcome } }) => ({
      id,
      nip,
      outcome: outcome === 'warning' ? 'unknown' : outcome,
      detail,
    })),
    warnings: judged.flatMap(({ finding, ...check }) => (finding.outcome === 'warning' ? check : [])),
    nips: { claimed, confirmed: those('confirmed'), partial: those('partial'), refuted: those('refuted') },
  }
}
