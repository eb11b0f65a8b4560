import { z } from 'zod'
import { bullets, listed, relayName } from '../src/runtime/wording.js'
import { auditSchema } from '../src/shapes/audit.js'
import { auditTally } from '../src/shapes/audit-tally.js'
import { typedBoolean } from '../src/shapes/typed-input.js'
import { defineJob, oneRelay } from './define.js'

export const auditRelay = defineJob({
  name: 'audit-relay',
  kind: 5767,
  about: 'Tests whether a relay keeps to the NIPs and to its own claims, and says what to change.',
  lane: 'check',
  input: oneRelay,
  maxRelays: 1,
  params: z.object({
    write: typedBoolean.default(false).describe("Also test writing; for the key in the relay's NIP-11 pubkey"),
  }),
  result: auditSchema,

  targets: (url) => [{ url }],

  async precheck({ input: url, params, customer }, { config, monitor }) {
    if (params.write && config.dvm.prices['audit-relay']) await monitor.assertKnownOperator(url, customer)
  },

  run: ({ input: url, params, customer, isPrivate, signal }, { monitor }) =>
    monitor.audit(url, { signal, private: isPrivate, writer: params.write ? customer : undefined }),

  example: ['audit relay.example.com', 'why clients have trouble with a relay'],
  say(audit) {
    const failed = audit.checks.filter(({ outcome }) => outcome === 'fail')
    const { refuted, partial } = audit.nips
    const named = (nips: number[]): string => listed(nips.map((nip) => `NIP-${String(nip).padStart(2, '0')}`))
    const lines = (checks: { id: string; detail: string }[]): string[] =>
      checks.map(({ id, detail }) => `${id}: ${detail}`)
    return [
      `${failed.length > 0 ? '⚠️ ' : ''}I tested ${relayName(audit.url)}: ${auditTally(audit)}.`,
      ...audit.checks.flatMap(({ id, outcome, detail }) => (id === 'open' && outcome === 'unknown' ? detail : [])),
      refuted.length > 0 && `It claims ${named(refuted)}, but fails my test of that.`,
      partial.length > 0 && `It supports ${named(partial)} in part.`,
      ...bullets(lines(failed), 6),
      audit.warnings.length > 0 && 'Warnings, which are no failures:',
      ...bullets(lines(audit.warnings), 4),
    ]
  },
})
