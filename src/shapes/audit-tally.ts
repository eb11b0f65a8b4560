import { plural } from '../runtime/wording.js'
import type { Audit, AuditCheck } from './audit.js'

// Apart from the schema, so that the status page can use it without loading zod.

/** The checks that are `unknown` for another reason than a warning, or that passed. */
export const unremarkable = ({ checks, warnings }: Audit): AuditCheck[] =>
  checks.filter(({ id, outcome }) => outcome !== 'fail' && !warnings.some((warning) => warning.id === id))

/** Such as `17 passed, 2 failed, 1 warning, 3 unknown`. */
export function auditTally(audit: Audit): string {
  const those = (wanted: AuditCheck['outcome']): number =>
    audit.checks.filter(({ outcome }) => outcome === wanted).length
  const { length } = audit.warnings
  const warned = length > 0 ? `${plural(length, 'warning')}, ` : ''
  return `${those('pass')} passed, ${those('fail')} failed, ${warned}${those('unknown') - length} unknown`
}

/** An audit that could not begin accuses nobody, but neither has the relay passed it. */
export function unopenedFault(checks: { id: string; outcome: string }[]): string | undefined {
  return checks.some(({ id, outcome }) => id === 'open' && outcome === 'unknown') ? 'the relay did not open' : undefined
}
