import { z } from 'zod'
import type { Lines } from '../src/jobs/job.js'
import { now } from '../src/runtime/clock.js'
import { listed, relayName, utcDay } from '../src/runtime/wording.js'
import { type Check, checkSchema } from '../src/shapes/check.js'
import { leftOutSchema } from '../src/shapes/person.js'
import { typedInteger } from '../src/shapes/typed-input.js'
import { defineJob, omittedSchema, relayInputs } from './define.js'

const MAX_RELAYS = 10

const NEEDS = { auth: 'a login', payment: 'payment', pow: 'proof of work' }

function headline({ url, online, readable, writable, rtt, errors }: Check): string {
  if (online === null) return `❔ I could not tell whether ${relayName(url)} is online: ${errors.open ?? 'no verdict'}`
  if (!online) return `❌ ${relayName(url)} is offline: ${errors.open ?? 'it does not answer'}`
  const refused = [readable === false && 'reads', writable === false && 'writes'].filter((what) => what !== false)
  const but = refused.length > 0 ? `, but refuses my ${listed(refused)}` : ''
  return `${but ? '⚠️' : '✅'} ${relayName(url)} is online (${Math.round(rtt.open ?? 0)} ms)${but}`
}

function details({ online, readable, writable, requirements, tls, errors }: Check): Lines {
  if (!online) return []
  const outcome = (works: boolean | null, reason?: string): string =>
    works ? 'works' : `${works === null ? 'not known' : 'refused'}${reason ? ` (${reason})` : ''}`
  const needs = Object.entries(NEEDS).flatMap(([name, what]) => (requirements[name as keyof typeof NEEDS] ? what : []))
  return [
    `Reading: ${outcome(readable, errors.read)}`,
    `Writing: ${outcome(writable, errors.write)}`,
    needs.length > 0 && `It asks for ${listed(needs)}.`,
    tls?.expiresAt ? `Its certificate is good until ${utcDay(tls.expiresAt)}.` : undefined,
  ]
}

export const checkRelay = defineJob({
  name: 'check-relay',
  kind: 5760,
  about: 'Checks whether relays are online, readable and writable, how fast, and what they require.',
  lane: 'check',
  input: relayInputs(MAX_RELAYS),
  maxRelays: MAX_RELAYS,
  params: z.object({
    max_age: typedInteger(0, 31_536_000).default(60).describe('Seconds that a stored check may be old; 0 checks anew'),
  }),
  result: z.object({ relays: z.array(checkSchema), omitted: omittedSchema, leftOut: leftOutSchema }),

  // Requests that one stored check can answer cost the relay one dial.
  targets: (urls, { max_age }) =>
    urls.map((url) => ({ url, sharedAs: max_age > 0 ? `${url} ${Math.floor(now() / max_age)}` : undefined })),

  async run({ input: urls, params, omitted, isPrivate, signal, progress }, { monitor }) {
    let done = 0
    const relays = await Promise.all(
      urls.map(async (url) => {
        const check = await monitor.check(url, { maxAge: params.max_age, private: isPrivate, signal })
        if (++done < urls.length) progress(`checked ${done} of ${urls.length} relays`)
        return check
      }),
    )
    return { relays, omitted: omitted || undefined }
  },

  shrink(result) {
    const size = ({ nip11 }: { nip11: unknown }): number => JSON.stringify(nip11).length
    const [largest] = result.relays.filter(({ nip11 }) => nip11).sort((a, b) => size(b) - size(a))
    if (!largest) return undefined
    const nip11 = 'the document was left out, to fit the result in an event; check this relay alone'
    const without = { ...largest, nip11: null, errors: { ...largest.errors, nip11 } }
    return { ...result, relays: result.relays.map((check) => (check === largest ? without : check)) }
  },

  example: ['check relay.example.com', 'is it online, and does it take notes?'],
  say: ({ relays }) => relays.flatMap((check) => [headline(check), ...(relays.length === 1 ? details(check) : [])]),
})
