import { npubEncode } from 'nostr-tools/nip19'
import { z } from 'zod'
import { bullets, percent, plural } from '../src/runtime/wording.js'
import { monitorListSchema, monitorQuerySchema } from '../src/shapes/monitor-list.js'
import { typedPubkey } from '../src/shapes/typed-input.js'
import { defineJob, fewer, inputValues, nextOffsetSchema } from './define.js'

export const listMonitors = defineJob({
  name: 'list-monitors',
  kind: 5762,
  about: 'Lists the NIP-66 monitors, with scores for coverage, consistency, timeliness and reliability.',
  lane: 'quick',
  input: inputValues(z.array(typedPubkey).max(1, 'give one public key, or none'), "none, or one monitor's public key"),
  params: monitorQuerySchema.omit({ pubkey: true }),
  result: monitorListSchema.extend({ nextOffset: nextOffsetSchema }),

  run: ({ input: [pubkey], params }, { answers }) => answers.listMonitors({ ...params, pubkey }),

  shrink({ monitors, analytics, total }, { offset }) {
    const kept = fewer(monitors.length)
    if (kept === 0) return undefined
    return { monitors: monitors.slice(0, kept), total, analytics: analytics.slice(0, kept), nextOffset: offset + kept }
  },

  say({ analytics, total }, { params }) {
    const described = analytics.map(({ pubkey, relayCount, reliability }) => {
      const score = reliability === null ? 'not yet scored' : `${percent(reliability)} reliable`
      return `nostr:${npubEncode(pubkey)} reports on ${plural(relayCount, 'relay')}, ${score}`
    })
    return [`I know ${plural(total, 'monitor')}.`, ...bullets(described, 5, total - params.offset)]
  },
})
