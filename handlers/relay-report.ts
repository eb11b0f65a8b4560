import { z } from 'zod'
import { leftOutSchema } from '../src/shapes/person.js'
import { relayReportSchema, reportQuerySchema } from '../src/shapes/relay-state.js'
import { defineJob, fewer, oneRelay } from './define.js'

export const relayReport = defineJob({
  name: 'relay-report',
  kind: 5764,
  about: "Gives what the monitors agree on about a relay, with uptime and round trips from this bot's own checks.",
  lane: 'quick',
  input: oneRelay,
  maxRelays: 1,
  params: reportQuerySchema.omit({ url: true }),
  result: relayReportSchema.extend({
    leftOut: leftOutSchema,
    truncated: z.literal(true).optional().describe('The oldest history was left out, to fit in an event'),
  }),

  run: ({ input: url, params }, { answers }) => answers.relayReport({ url, ...params }),

  shrink({ history, ...rest }) {
    if (history.length === 0) return undefined
    return { ...rest, history: history.slice(history.length - fewer(history.length)), truncated: true as const }
  },
})
