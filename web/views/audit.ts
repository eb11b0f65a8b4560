import type { Audit, AuditCheck } from '../../src/shapes/audit.js'
import { auditTally } from '../../src/shapes/audit-tally.js'
import { type Child, h } from '../dom.js'
import { count, plural } from '../format.js'
import { badge, chips, disclosure, empty, facts, section, type Tone, table, when } from '../widgets.js'

const OUTCOMES: Record<AuditCheck['outcome'], [Tone, string]> = {
  fail: ['bad', 'Failed'],
  pass: ['good', 'Passed'],
  unknown: ['idle', 'Unknown'],
}

function checkTable(label: string, checks: AuditCheck[]): HTMLElement {
  return table(
    label,
    [
      { title: 'Check', class: 'extra', cell: ({ id }) => id },
      { title: 'NIP', class: 'extra', cell: ({ nip }) => nip },
      { title: 'Outcome', cell: ({ outcome }) => badge(...OUTCOMES[outcome]) },
      {
        title: 'What was seen',
        class: 'wide',
        cell: ({ id, detail }) => [h('small', { class: 'instead' }, id), h('bdi', {}, detail)],
      },
    ],
    checks,
  )
}

/** Failures are in sight, and the other checks a click away. */
export function auditSection(audit: Audit | null, url: string): HTMLElement {
  if (!audit) {
    const command = h('code', {}, `relaysonde audit ${url}`)
    return section(
      'Audit',
      null,
      empty('It has not been audited yet. Living relays are, weekly, and ', command, ' does it now.'),
    )
  }
  const { checks, nips, limits } = audit
  const failed = checks.filter(({ outcome }) => outcome === 'fail')
  const rest = checks.filter(({ outcome }) => outcome !== 'fail')
  const listed = (numbers: number[]): Child =>
    numbers.length > 0 && chips(numbers.map((nip) => `NIP-${String(nip).padStart(2, '0')}`))
  return section(
    'Audit',
    [`${auditTally(audit)}; `, when(audit.auditedAt)],
    facts([
      ['Refuted', listed(nips.refuted)],
      ['Confirmed', listed(nips.confirmed)],
      ['Not settled', listed(nips.claimed.filter((nip) => ![...nips.confirmed, ...nips.refuted].includes(nip)))],
      ['Page size', limits.page !== null && `${count(limits.page)} events`],
    ]),
    failed.length > 0 && checkTable('Failed checks', failed),
    disclosure(plural(rest.length, failed.length > 0 ? 'other check' : 'check'), checkTable('Other checks', rest)),
  )
}
