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
    const { refuted } = audit.nips
    return [
      `${failed.length > 0 ? '⚠️ ' : ''}I tested ${relayName(audit.url)}: ${auditTally(audit)}.`,
      refuted.length > 0 && `It claims ${listed(refuted.map((nip) => `NIP-${nip}`))}, but fails my test of that.`,
      ...bullets(
        failed.map(({ id, detail }) => `${id}: ${detail}`),
        8,
      ),
    ]
  },
})
