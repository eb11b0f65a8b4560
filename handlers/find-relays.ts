import { z } from 'zod'
import { bullets, plural, relayName } from '../src/runtime/wording.js'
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

  example: ['find country=DE free=yes', 'relays that fit'],
  say({ relays, total }, { params }) {
    const described = relays.map(({ url, online, rtt, country }) => {
      const state = online
        ? rtt.open !== null && `${Math.round(rtt.open)} ms`
        : online === false
          ? 'offline'
          : 'state unknown'
      return [relayName(url), state, country].filter(Boolean).join(', ')
    })
    if (total === 0) return ['I know of no relay that fits.']
    return [`I know ${plural(total, 'such relay')}:`, ...bullets(described, 10, total - params.offset)]
  },
})
