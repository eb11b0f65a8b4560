import type { Audit, AuditCheck } from '../../src/shapes/audit.js'
import { auditTally, unremarkable } from '../../src/shapes/audit-tally.js'
import { askBot } from '../ask.js'
import { type Child, h } from '../dom.js'
import { count, nipName, plural } from '../format.js'
import { runOnSubmit } from '../job-form.js'
import { badge, chips, disclosure, empty, facts, section, type Tone, table, when } from '../widgets.js'

/** An audit of a relay that lets many requests time out takes minutes. */
const WAIT_MS = 600_000

type Row = Omit<AuditCheck, 'outcome'> & { outcome: keyof typeof OUTCOMES }

const OUTCOMES = {
  fail: ['bad', 'Failed'],
  warning: ['warn', 'Warning'],
  pass: ['good', 'Passed'],
  unknown: ['idle', 'Unknown'],
} satisfies Record<string, [Tone, string]>

function checkTable(label: string, checks: Row[]): HTMLElement {
  return table(
    label,
    [
      { title: 'Check', class: 'extra', cell: ({ id }) => id },
      { title: 'NIP', class: 'extra', cell: ({ nip }) => nip },
      { title: 'Outcome', cell: ({ outcome }) => badge(OUTCOMES[outcome][0], OUTCOMES[outcome][1]) },
      {
        title: 'What was seen',
        class: 'wide',
        cell: ({ id, detail }) => [h('small', { class: 'instead' }, id), h('bdi', {}, detail)],
      },
    ],
    checks,
  )
}

/** Failures and warnings are in sight, and the other checks a click away. */
export function auditSection(audit: Audit | null): HTMLElement {
  if (!audit) return section('Audit', null, empty('It has not been audited yet. Living relays are, about weekly.'))
  if (audit.outdated) {
    const words = [', by an earlier version that could take one slow answer for a fault. That no longer counts.']
    return section('Audit', null, empty('It was last audited ', when(audit.auditedAt), words))
  }
  const { checks, warnings, nips, limits } = audit
  const remarks: Row[] = [
    ...checks.filter(({ outcome }) => outcome === 'fail'),
    ...warnings.map((warning) => ({ ...warning, outcome: 'warning' as const })),
  ]
  const rest = unremarkable(audit)
  const settled = [...nips.confirmed, ...nips.partial, ...nips.refuted]
  const listed = (numbers: number[]): Child => numbers.length > 0 && chips(numbers.map(nipName))
  return section(
    'Audit',
    [`${auditTally(audit)}; `, when(audit.auditedAt)],
    facts([
      ['Refuted', listed(nips.refuted)],
      ['In part', listed(nips.partial)],
      ['Confirmed', listed(nips.confirmed)],
      ['Not settled', listed(nips.claimed.filter((nip) => !settled.includes(nip)))],
      ['Page size', limits.page !== null && `${count(limits.page)} events`],
    ]),
    remarks.length > 0 && checkTable('Failures and warnings', remarks),
    disclosure(plural(rest.length, remarks.length > 0 ? 'other check' : 'check'), checkTable('Other checks', rest)),
  )
}

/** Sends a real job, and leaves showing the audit to `onAudited`. */
export function auditButton(url: string, onAudited: () => void): HTMLElement {
  const form = h('form', {}, h('button', {}, 'Audit now'))
  const outcome = runOnSubmit(form, 'Not audited', async (progress) => {
    const { result } = await askBot('audit-relay', {
      inputs: [{ value: url, type: 'url' }],
      signal: AbortSignal.timeout(WAIT_MS),
      onProgress: (words) => progress(words || 'The bot is auditing…'),
    })
    // Such an audit is not kept, so the section would not show it.
    const opening = result.checks.find(({ id }) => id === 'open')
    if (opening?.outcome !== 'pass') throw new Error(opening?.detail)
    onAudited()
    return h('p', {}, `${auditTally(result)}. The details are below.`)
  })
  return h('div', { class: 'check-box' }, form, outcome)
}
