import { z } from 'zod'
import { Later } from '../src/jobs/job.js'
import { Problem } from '../src/runtime/problem.js'
import { bullets, count, listed, plural, relayName } from '../src/runtime/wording.js'
import { restoreSchema } from '../src/shapes/backup.js'
import { leftOutSchema } from '../src/shapes/person.js'
import { typedInteger, typedList, typedTime } from '../src/shapes/typed-input.js'
import { type Abilities, defineJob, omittedSchema, relayInputs } from './define.js'
import { requireRoom } from './room.js'

const MAX_RELAYS = 10

const result = restoreSchema.extend({
  backup: z
    .object({ found: z.int(), complete: z.boolean() })
    .describe('Of the backup that came first. If it is not complete, a relay may hold events that were not offered'),
  omitted: omittedSchema,
  leftOut: leftOutSchema,
})

type Result = z.infer<typeof result>

async function resume(id: string, soFar: Result, { restores }: Abilities): Promise<Result | Later<Result>> {
  const { relays, progress } = await restores.state(id)
  return progress ? new Later(soFar, progress) : { ...soFar, relays }
}

export const restore = defineJob({
  name: 'restore',
  kind: 5770,
  about: 'Offers your own events to your relays, at their pace, and accounts for each.',
  lane: 'sync',
  input: relayInputs(MAX_RELAYS).describe(`0 to ${MAX_RELAYS} relays; by default your write relays`),
  maxRelays: MAX_RELAYS,
  writesForCustomer: true,
  params: z.object({
    kinds: typedList(typedInteger(0, 65_535), 100).optional().describe('Only these kinds'),
    since: typedTime.optional().describe('Inclusive; by default the beginning'),
    until: typedTime.optional().describe('Inclusive; by default no end'),
  }),
  result,

  async precheck({ id, customer, input: urls, params: { since = 0, until = Infinity } }, abilities) {
    if (since > until) throw new Problem('invalid', 'since is later than until; swap them')
    await abilities.restores.refuseBeyondLimits({ id, customer, urls })
    await requireRoom(abilities, customer, { authors: [customer], since: 0, until: Number.MAX_SAFE_INTEGER })
  },

  targets: (urls) => urls.map((url) => ({ url })),

  async run({ id, customer, input: urls, params, omitted, isPrivate, mayDial, signal, progress }, abilities) {
    const { kinds, since = 0, until = Infinity } = params
    // Always: what the archive has may be a part, and may lack what they deleted or replaced since.
    const { report } = await abilities.backups.backUp({
      ...{ person: { pubkey: customer, hints: [] }, customer, isPrivate, mayDial, signal },
      onProgress: ({ read, relays }) => progress(`backing up first: read ${read} of ${relays} relays`),
    })
    const { withheld } = await abilities.restores.begin(
      { id, customer, urls },
      ({ kind, created_at }) => (kinds?.includes(kind) ?? true) && created_at >= since && created_at <= until,
      false,
      signal,
    )
    const backup = { found: report.found, complete: report.complete }
    return resume(id, { relays: [], withheld, backup, omitted: omitted || undefined }, abilities)
  },

  resume,

  example: ['restore', 'put your notes back on your relays'],
  say({ relays, withheld, backup }) {
    if (!relays[0]?.offered) return ['I found no event of yours to put back.']
    const causes = Object.entries(withheld).map(([cause, events]) => `${count(events)} ${cause}`)
    return [
      `I offered ${plural(relays[0].offered, 'event')} of yours.`,
      ...relays.flatMap(({ url, accepted, duplicate, refused, unsent, reasons }) => [
        `${refused + unsent > 0 ? '⚠️' : '✅'} ${relayName(url)} took ${count(accepted)}, and had ${count(duplicate)} already.`,
        ...bullets(
          Object.entries(reasons).map(([reason, events]) => `${count(events)} did not arrive: ${reason}`),
          2,
        ),
      ]),
      causes.length > 0 && `I left out ${listed(causes)}.`,
      !backup.complete && 'Some of your relays could not be read, and may hold more.',
    ]
  },
})
