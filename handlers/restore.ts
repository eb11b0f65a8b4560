import { z } from 'zod'
import { Later, type Lines } from '../src/jobs/job.js'
import { onePerServer } from '../src/nostr/relay-url.js'
import { versionLink } from '../src/people/page-links.js'
import {
  arrivalLine,
  type HowTo,
  planLines,
  riskLines,
  withheldInAll,
  withheldLines,
} from '../src/people/restore-wording.js'
import { Problem } from '../src/runtime/problem.js'
import { bullets, count, plural, relayName } from '../src/runtime/wording.js'
import { OVERRIDES, type RestorePlan, restorePlanSchema, restoreSchema, unreadSchema } from '../src/shapes/backup.js'
import { leftOutSchema } from '../src/shapes/person.js'
import { typedBoolean, typedInteger, typedList, typedTime, typedWord } from '../src/shapes/typed-input.js'
import { type Abilities, defineJob, omittedSchema, relayInputs } from './define.js'
import { requireRoom } from './room.js'

const MAX_RELAYS = 10
const MAX_UNREAD = 10

export const includeParam = typedList(typedWord(OVERRIDES), OVERRIDES.length)
  .optional()
  .describe('Also send a list that looks wiped, or events that expire, to relays that list NIP-40')

const result = restoreSchema.extend({
  plan: restorePlanSchema.optional().describe('What was to be sent, as it stood before anything was'),
  backup: z
    .object({ found: z.int(), complete: z.boolean(), unread: unreadSchema })
    .describe('Of the backup that came first. If it is not complete, a relay may hold events that were not offered'),
  omitted: omittedSchema,
  leftOut: leftOutSchema,
})

type Result = z.infer<typeof result>

const howTo: HowTo = (option, value) => `ask with ${option}=${value}`

const planned = (plan: RestorePlan): Lines => [...bullets(planLines(plan), MAX_RELAYS), ...riskLines(plan, howTo)]

const isAnyMissing = (plan?: RestorePlan): boolean => plan?.relays.some(({ missing }) => missing > 0) ?? false

/** A "yes" to a preview that has something to send starts that, and nothing more. */
const offersDoubtful = ({ plan, withheld }: Result, { preview }: { preview: boolean }): boolean =>
  withheld.doubtful !== undefined && !(preview && isAnyMissing(plan))

async function resume(id: string, soFar: Result, { restores }: Abilities): Promise<Result | Later<Result>> {
  const { relays, progress } = await restores.state(id)
  return progress ? new Later(soFar, progress) : { ...soFar, relays, withheld: withheldInAll(soFar.withheld, relays) }
}

function sent({ relays, withheld, backup }: Result): Lines {
  const offered = Math.max(0, ...relays.map((relay) => relay.offered))
  if (offered === 0 && Object.keys(withheld).some((cause) => cause !== 'job-request')) return ['I sent nothing.']
  if (offered === 0) {
    return [backup.complete ? 'I found no event of yours to put back.' : 'I have no event of yours to put back so far.']
  }
  return [
    `I offered ${plural(offered, 'event')} of yours.`,
    ...relays.flatMap((relay) => [
      `${relay.verified + relay.duplicate < relay.offered ? '⚠️' : '✅'} ${arrivalLine(relay)}`,
      ...bullets(
        Object.entries(relay.reasons).map(([reason, events]) => `${count(events)} did not arrive: ${reason}`),
        2,
      ),
    ]),
  ]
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
    kinds: typedList(typedInteger(0, 65_535), 100)
      .optional()
      .describe('Only these kinds. Messages and drafts are sent only if their kind is named'),
    since: typedTime.optional().describe('Inclusive; by default the beginning'),
    until: typedTime.optional().describe('Inclusive; by default no end'),
    preview: typedBoolean.default(false).describe('Send nothing, and say what would be sent where'),
    include: includeParam,
    doubtful: typedWord(['send', 'skip']).default('send').describe('What to do with notes that you may have deleted'),
  }),
  result,

  // A preview is the work of a backup.
  price: ({ preview }, prices) => (preview ? prices.backup : prices.restore),

  async precheck({ id, customer, input: urls, params: { since = 0, until = Infinity, preview } }, abilities) {
    if (since > until) throw new Problem('invalid', 'since is later than until; swap them')
    if (!preview) await abilities.restores.refuseBeyondLimits({ id, customer, urls })
    await requireRoom(abilities, customer, { authors: [customer], since: 0, until: Number.MAX_SAFE_INTEGER })
  },

  targets: (urls) => urls.map((url) => ({ url })),

  async run(call, abilities) {
    const { id, customer, input, params, isPrivate, mayDial, signal } = call
    const urls = onePerServer(input)
    const { kinds, include, since = 0, until = Infinity } = params
    // Always: what the archive has may be a part, and may lack what they deleted or replaced since.
    const { report, views } = await abilities.backups.backUp({
      person: { pubkey: customer, hints: [] },
      customer,
      standing: call.standing,
      also: urls,
      isPrivate,
      // The targets were counted when the job was admitted.
      mayDial: (url) => urls.includes(url) || mayDial(url),
      signal,
      onProgress: ({ read, relays }) => call.progress(`backing up first: read ${read} of ${relays} relays`),
    })
    const order = { id, customer, urls }
    const isWanted = ({ created_at }: { created_at: number }): boolean => created_at >= since && created_at <= until
    const wish = { kinds, include, isWanted, views, skipsDoubtful: params.doubtful === 'skip' }
    const chosen = await abilities.restores.plan(order, wish, signal)
    const { plan, withheld } = chosen
    const unread = report.relays.flatMap(({ url, reason }) => (reason ? { url, reason } : [])).slice(0, MAX_UNREAD)
    const backup = { found: report.found, complete: report.complete, unread: unread.length > 0 ? unread : undefined }
    const twins = input.flatMap((url) =>
      urls.includes(url) ? [] : { url, reason: 'a restore sends a server one copy' },
    )
    const leftOut = twins.length > 0 ? twins : undefined
    const soFar = { relays: [], withheld, plan, backup, leftOut, omitted: call.omitted || undefined }
    if (params.preview) return { ...soFar, withheld: withheldInAll(withheld, plan.relays) }

    if (isAnyMissing(plan)) await call.announce(['I am about to send:', ...planned(plan)])
    await abilities.restores.begin(order, chosen, signal)
    return resume(id, soFar, abilities)
  },

  resume,

  isIrreversible: true,
  example: ['restore', 'put your notes back on your relays'],
  // A person cannot stop a restore once it runs, so what is in doubt waits for their word.
  messageDefaults: { doubtful: 'skip' },
  say(result, { customer, params, pageUrl }) {
    const { plan, withheld, backup } = result
    const causes = withheldLines(withheld, howTo)
    return [
      ...(params.preview && plan ? ['I would send:', ...planned(plan)] : sent(result)),
      causes.length > 0 && 'Left out:',
      ...bullets(causes, causes.length),
      withheld.wiped !== undefined &&
        `Write "recover" to get the list back${pageUrl ? `, or open ${versionLink(pageUrl, customer)}` : '.'}`,
      !backup.complete && 'These relays could not be read, and may hold more:',
      ...bullets(
        (backup.unread ?? []).map(({ url, reason }) => `${relayName(url)}: ${reason}`),
        3,
      ),
      params.preview && 'Nothing was sent.',
      offersDoubtful(result, params) && 'The doubtful ones can go too, if you did not delete them.',
    ]
  },

  offer(result, { params }) {
    const isStart = params.preview && isAnyMissing(result.plan)
    if (!isStart && !offersDoubtful(result, params)) return undefined
    const { preview: _, ...rest } = isStart ? params : { ...params, doubtful: 'send' }
    const options = Object.entries(rest).flatMap(([name, value]) => (value === undefined ? [] : `${name}=${value}`))
    return ['restore', ...(result.plan?.relays ?? []).map(({ url }) => url), ...options].join(' ')
  },
})
