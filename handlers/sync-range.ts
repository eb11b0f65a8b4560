import { z } from 'zod'
import { Later } from '../src/jobs/job.js'
import { selectionOf } from '../src/nostr/selection.js'
import { arrivalLine, withheldInAll } from '../src/people/restore-wording.js'
import { DAY, now } from '../src/runtime/clock.js'
import { Problem } from '../src/runtime/problem.js'
import { bullets, count, plural, relayName, utcTime } from '../src/runtime/wording.js'
import { deliverySchema, restoreSchema } from '../src/shapes/backup.js'
import { leftOutSchema } from '../src/shapes/person.js'
import { type Gap, syncSchema } from '../src/shapes/sync-report.js'
import { typedInteger, typedList, typedPubkey, typedRelayUrl, typedTime } from '../src/shapes/typed-input.js'
import { forCustomer } from '../src/store/archive/owner.js'
import { releaseCopies } from '../src/store/archive/provenance.js'
import { type Abilities, defineJob, omittedSchema, oneRelay } from './define.js'
import { includeParam } from './restore.js'
import { requireRoom } from './room.js'
import { compressParam, sendEvents } from './send-events.js'

const republishedSchema = z.object({
  url: z.string(),
  accepted: z.int(),
  refused: z.int(),
  reasons: z.record(z.string(), z.int()).describe('How often the relay gave each reason'),
  stopped: z.string().optional().describe('Why not all were offered'),
})

const result = syncSchema.extend({
  delivery: deliverySchema.optional(),
  republished: republishedSchema.optional().describe('restore in short; accepted includes what the relay had'),
  restore: restoreSchema
    .extend({ newer: z.int().describe('Of those offered, how many stand in for a found version that they replaced') })
    .optional(),
  omitted: omittedSchema,
  leftOut: leftOutSchema,
})

type Result = z.infer<typeof result>

function whyNone({ found, restore }: Result): string {
  if (found === 0) return 'no event was found in the range'
  const isAllOthers = restore?.withheld['not-yours'] === found
  if (isAllOthers)
    return 'none of the events found is by the key that signed this request, and only those are republished'
  return `all were withheld: ${Object.keys(restore?.withheld ?? {}).join(', ')}`
}

async function resume(id: string, soFar: Result, { restores }: Abilities): Promise<Result | Later<Result>> {
  const { relays, progress } = await restores.state(id)
  if (progress) return new Later(soFar, progress)
  if (!relays[0] || !soFar.restore) return soFar
  const { url, offered, accepted, duplicate, refused, reasons } = relays[0]
  const restore = { ...soFar.restore, relays, withheld: withheldInAll(soFar.restore.withheld, relays) }
  const stopped = offered === 0 ? whyNone({ ...soFar, restore }) : relays[0].stopped
  const republished = { url, accepted: accepted + duplicate, refused, reasons, stopped }
  return { ...soFar, republished, restore }
}

/** Half as many gaps that cover at least as much. */
function mergeGaps(gaps: Gap[]): Gap[] {
  const sorted = gaps.toSorted((a, b) => a.since - b.since)
  return sorted.flatMap((gap, index) =>
    index % 2 ? [] : { ...gap, until: Math.max(gap.until, sorted[index + 1]?.until ?? 0) },
  )
}

export const syncRange = defineJob({
  name: 'sync-range',
  kind: 5761,
  about: "Archives a relay's events in a range of time, and says whether that is all of them.",
  lane: 'sync',
  input: oneRelay,
  maxRelays: 1,
  params: z.object({
    since: typedTime.optional().describe('Inclusive; by default 24 hours before until'),
    until: typedTime.optional().describe('Inclusive; by default now'),
    kinds: typedList(typedInteger(0, 65_535), 100).optional().describe('Only these kinds'),
    authors: typedList(typedPubkey, 200).optional().describe('Only these authors, as npub or hex'),
    to: typedRelayUrl.optional().describe('A relay to republish your own events among them to'),
    include: includeParam,
    compress: compressParam,
  }),
  result,

  needsRoom: true,

  async precheck(
    { id, customer, input: url, params: { until = now(), since = Math.max(0, until - DAY), kinds, authors, to } },
    abilities,
  ) {
    if (since > until) throw new Problem('invalid', 'since is later than until; swap them')
    if (to) await abilities.restores.refuseBeyondLimits({ id, customer, urls: [to] })
    // Nobody should pay on the chance that this relay has what the archive got from others.
    const isPriced = Boolean(abilities.config.dvm.prices['sync-range'])
    await requireRoom(
      abilities,
      customer,
      { ...selectionOf({ kinds, authors }), since, until },
      isPriced ? url : undefined,
    )
  },

  targets: (url, { to }) => (to ? [{ url }, { url: to }] : [{ url }]),

  async run(call, abilities): Promise<Result | Later<Result>> {
    const { synchronizer, config, db } = abilities
    const { id, customer, signal } = call
    const { since, until, kinds, authors, to, include } = call.params
    const owner = forCustomer(customer)
    const { stored: storedBefore = 0 } = call.notes
    try {
      const { report, events } = await synchronizer.syncRange({
        url: call.input,
        trust: false,
        owner,
        since,
        until,
        kinds,
        authors,
        maxEvents: config.dvm.max_sync_events,
        private: call.isPrivate,
        onProgress: ({ found, stored }) => {
          call.notes.stored = storedBefore + stored
          call.progress(`${found} events so far`)
        },
        signal,
      })
      const filter = { since: report.since, until: report.until, kinds, authors }
      const delivery = await sendEvents(call, abilities, {
        count: report.found,
        pages: events(),
        filter,
      })
      const synced = { ...report, stored: storedBefore + report.stored, delivery, omitted: call.omitted || undefined }
      if (!to) return synced

      const own = new Set<string>()
      for await (const page of events()) for (const event of page) if (event.pubkey === customer) own.add(event.id)
      const order = { id, customer, urls: [to] }
      const wish = { kinds, include, isWanted: (head: { id: string }) => own.has(head.id), withNewer: true, views: [] }
      const planned = await abilities.restores.plan(order, wish, signal)
      await abilities.restores.begin(order, planned, signal)
      const { withheld, newer } = planned
      if (report.found > own.size) withheld['not-yours'] = report.found - own.size
      return resume(id, { ...synced, restore: { relays: [], withheld, newer } }, abilities)
    } finally {
      await releaseCopies(db.sql, owner)
    }
  },

  resume,

  shrink: (result) => (result.gaps.length > 1 ? { ...result, gaps: mergeGaps(result.gaps) } : undefined),

  say: ({ url, since, until, found, stored, complete, gaps, republished: to, restore }) => [
    `I found ${plural(found, 'event')} on ${relayName(url)}, ${count(stored)} of them new to my archive.`,
    `From ${utcTime(since)} to ${utcTime(until)}.`,
    complete ? 'That is all that it offers for that time.' : 'There may be more:',
    ...bullets([...new Set(gaps.map(({ reason }) => reason))], 3),
    ...(restore?.relays.map(arrivalLine) ?? []),
    to !== undefined && to.refused > 0 && `It refused ${count(to.refused)}.`,
    to?.stopped && `Not all were sent: ${to.stopped}`,
  ],
})
