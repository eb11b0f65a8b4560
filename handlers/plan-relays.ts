import { z } from 'zod'
import { Problem } from '../src/runtime/problem.js'
import { bullets, count, plural, relayName } from '../src/runtime/wording.js'
import { MAX_PLANNED, type Plan, type PlanQuery, planQuerySchema, planSchema } from '../src/shapes/relay-plan.js'
import { typedInteger, typedList, typedPubkey } from '../src/shapes/typed-input.js'
import { defineJob, fewer, inputValues, nextOffsetSchema } from './define.js'

const peopleIn = ({ relays, uncovered }: Plan): string[] =>
  [...new Set([...relays.flatMap(({ authors }) => authors), ...uncovered])].sort()

/** The same relays, with only some of the people. */
function about(plan: Plan, people: string[]): Plan {
  const isKept = Set.prototype.has.bind(new Set(people))
  return {
    relays: plan.relays.map(({ url, authors }) => ({ url, authors: authors.filter(isKept) })),
    uncovered: plan.uncovered.filter(isKept),
  }
}

function refuseNobody({ input, params }: { input: string[]; params: PlanQuery }): void {
  if (input.length === 0 && !params.follows_of) {
    throw new Problem('invalid', 'give people as input, or a person as the param follows_of')
  }
}

export const planRelays = defineJob({
  name: 'plan-relays',
  kind: 5772,
  about: 'Chooses a few relays on which to read these people, by where their events were seen lately.',
  lane: 'check',
  input: inputValues(
    z.array(typedList(typedPubkey, MAX_PLANNED)).transform((lists) => lists.flat()),
    'people, as npub, nprofile or hex',
  ),
  params: planQuerySchema.extend({
    offset: typedInteger(0, MAX_PLANNED).default(0).describe('People to pass over, in the order of their hex keys'),
  }),
  result: planSchema.extend({ total: z.int().describe('People in the whole plan'), nextOffset: nextOffsetSchema }),

  precheck: refuseNobody,

  async run({ input, params, mayDial, signal }, abilities) {
    refuseNobody({ input, params })
    const plan = await abilities.plan(input, params, { mayDial, signal })
    const people = peopleIn(plan)
    return { ...about(plan, people.slice(params.offset)), total: people.length }
  },

  shrink(result, { offset }) {
    const people = peopleIn(result)
    const kept = fewer(people.length)
    return kept === 0 ? undefined : { ...result, ...about(result, people.slice(0, kept)), nextOffset: offset + kept }
  },

  say({ relays, uncovered }) {
    if (relays.length === 0) return ['I know of no living relay on which they write.']
    const people = peopleIn({ relays, uncovered }).length
    return [
      `These relays reach ${count(people - uncovered.length)} of ${plural(people, 'author')}:`,
      ...bullets(
        relays.map(({ url, authors }) => `${relayName(url)} (${count(authors.length)})`),
        10,
      ),
    ]
  },
})
