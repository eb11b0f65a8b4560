import type { Audit, AuditCheck } from './audit.js'

// Apart from the schema, so that the status page can use it without loading zod.

/** Such as `17 passed, 2 failed, 3 unknown`. */
export function auditTally({ checks }: Audit): string {
  const those = (wanted: AuditCheck['outcome']): number => checks.filter(({ outcome }) => outcome === wanted).length
  return `${those('pass')} passed, ${those('fail')} failed, ${those('unknown')} unknown`
}
