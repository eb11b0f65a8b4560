import { z } from 'zod'
import { percent, plural, relayName, utcDay, utcTime } from '../src/runtime/wording.js'
import { leftOutSchema } from '../src/shapes/person.js'
import { wordFacts } from '../src/shapes/relay-fact-words.js'
import { relayReportSchema, reportQuerySchema } from '../src/shapes/relay-state.js'
import { softwareName } from '../src/shapes/software.js'
import { defineJob, fewer, oneRelay } from './define.js'

export const relayReport = defineJob({
  name: 'relay-report',
  kind: 5764,
  about: 'Gives what the monitors agree on about a relay, with its uptime and what the archive shows of it.',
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

  say: ({ relay: { url, online, monitors, lastSeen, rtt, software }, uptime, facts }, { params, pageUrl }) => [
    online === null
      ? `The monitors have no verdict on ${relayName(url)}.`
      : `${relayName(url)} is ${online ? 'online' : 'offline'}, going by ${plural(monitors, 'monitor')}.`,
    !online && lastSeen > 0 && `Last seen: ${utcTime(lastSeen)}`,
    uptime !== null && `Uptime by my checks in ${plural(params.days, 'day')}: ${percent(uptime)}`,
    rtt.open !== null && `Opens in ${Math.round(rtt.open)} ms`,
    software ? `Runs ${softwareName(software)}` : undefined,
    ...wordFacts(facts).map(
      ({ figure, meaning, sample, measuredAt }) => `${figure} ${meaning} (${sample}, ${utcDay(measuredAt)})`,
    ),
    pageUrl && `${pageUrl}#/relay?${new URLSearchParams({ url })}`,
  ],
})
