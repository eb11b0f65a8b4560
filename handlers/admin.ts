import { z } from 'zod'
import { Problem } from '../src/runtime/problem.js'
import { bullets } from '../src/runtime/wording.js'
import { healthReportSchema } from '../src/shapes/bot-status.js'
import { policySchema } from '../src/shapes/policy.js'
import { typed, typedWord } from '../src/shapes/typed-input.js'
import { defineJob } from './define.js'

/** A relay that held an order back must not be able to deliver it later. */
const MAX_AGE_SECONDS = 60

function readJson(text: string): unknown {
  try {
    return JSON.parse(text)
  } catch {
    return undefined
  }
}

export const admin = defineJob({
  name: 'admin',
  kind: 5769,
  about: "For the bot's operator: shows its state, switches a service on or off, or sets the consensus policy.",
  lane: 'quick',
  input: z.unknown().describe('none'),
  params: z.object({
    action: typedWord(['status', 'enable', 'disable', 'set-policy']).default('status').describe('What to do'),
    component: typed((name) => name.toLowerCase(), "a service's name")
      .optional()
      .describe('For enable and disable: finder, monitor, synchronizer, consensus or rank'),
    policy: typed(readJson, 'JSON such as {"quorum": 0.6}')
      .optional()
      .describe('For set-policy: JSON, as PUT /policy takes'),
  }),
  result: healthReportSchema.extend({ policy: policySchema }),

  async run({ customer, params: { action, component, policy }, age }, { config, answers, health, switchService }) {
    if (!config.admin.allowed_pubkeys.includes(customer)) {
      throw new Problem('restricted', 'this key is not in admin.allowed_pubkeys')
    }
    if (Math.abs(age) > MAX_AGE_SECONDS) {
      throw new Problem('invalid', `the request is dated more than ${MAX_AGE_SECONDS} s from now; sign a new one`)
    }
    if (action === 'set-policy') {
      if (policy === undefined) throw new Problem('invalid', 'set-policy needs the param policy')
      await answers.setPolicy(policy)
    } else if (action !== 'status') {
      if (component === undefined) throw new Problem('invalid', `${action} needs the param component`)
      await switchService(component, action === 'enable')
    }
    return { ...health(), policy: await answers.policy() }
  },

  say({ status, components, policy }) {
    const notable = Object.entries(components).flatMap(([name, part]) =>
      part.status === 'degraded'
        ? `${name}: ${part.detail}`
        : part.state === 'enabled'
          ? []
          : `${name} is ${part.state}`,
    )
    return [
      status === 'ok' ? 'All is well.' : 'I am degraded.',
      ...bullets(notable, 15),
      `The quorum is ${policy.quorum}.`,
    ]
  },
})
