import { z } from 'zod'
import { relayListSchema, relayQuerySchema } from '../src/shapes/relay-state.js'
import { defineJob, fewer, nextOffsetSchema } from './define.js'

export const findRelays = defineJob({
  name: 'find-relays',
  kind: 5763,
  about: 'Finds relays by what the monitors agree on: NIPs, place, software, speed and price.',
  lane: 'quick',
  input: z.unknown().describe('none'),
  params: relayQuerySchema,
  result: relayListSchema.extend({ nextOffset: nextOffsetSchema }),

  run: ({ params }, { answers }) => answers.findRelays(params),

  shrink({ relays, total }, { offset }) {
    const kept = fewer(relays.length)
    return kept === 0 ? undefined : { relays: relays.slice(0, kept), total, nextOffset: offset + kept }
  },
})
