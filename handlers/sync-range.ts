import { z } from 'zod'
import type { NostrEvent } from '../src/nostr/event.js'
import { selectionOf } from '../src/nostr/selection.js'
import { DAY, now } from '../src/runtime/clock.js'
import { Problem } from '../src/runtime/problem.js'
import { bullets, count, plural, relayName, utcTime } from '../src/runtime/wording.js'
import { deliverySchema } from '../src/shapes/errands.js'
import { leftOutSchema } from '../src/shapes/person.js'
import { type Gap, syncSchema } from '../src/shapes/sync-report.js'
import { typedInteger, typedList, typedPubkey, typedRelayUrl, typedTime } from '../src/shapes/typed-input.js'
import { forCustomer } from '../src/store/archive/owner.js'
import { releaseCopies } from '../src/store/archive/provenance.js'
import { visibleIds } from '../src/store/archive/visibility.js'
import { defineJob, omittedSchema, oneRelay } from './define.js'
import { requireRoom } from './room.js'
import { compressParam, sendEvents } from './send-events.js'

const republishedSchema = z.object({
  url: z.string(),
  accepted: z.int(),
  refused: z.int(),
  reasons: z.record(z.string(), z.int()).describe('How often the relay gave each reason'),
  stopped: z.string().optional().describe('Why not all were offered'),
})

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
    compress: compressParam,
  }),
  result: syncSchema.extend({
    delivery: deliverySchema.optional(),
    republished: republishedSchema.optional(),
    omitted: omittedSchema,
    leftOut: leftOutSchema,
  }),

  needsRoom: true,

  async precheck(
    { customer, input: url, params: { until = now(), since = Math.max(0, until - DAY), kinds, authors } },
    abilities,
  ) {
    if (since > until) throw new Problem('invalid', 'since is later than until; swap them')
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

  async run(call, abilities) {
    const { synchronizer, publisher, config, db } = abilities
    const { customer, signal } = call
    const { since, until, kinds, authors, to } = call.params
    const owner = forCustomer(customer)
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
        onProgress: ({ found }) => call.progress(`${found} events so far`),
        signal,
      })
      async function* handOut(pubkeys: string[], wanted: (event: NostrEvent) => boolean): AsyncGenerator<NostrEvent[]> {
        const audience = { pubkeys, publicUrl: config.http.public_url }
        for await (const page of events()) {
          const visible = new Set(
            await visibleIds(
              db.sql,
              page.filter(wanted).map(({ id }) => id),
              audience,
            ),
          )
          yield page.filter(({ id }) => visible.has(id))
        }
      }

      const republish = async (url: string): Promise<z.infer<typeof republishedSchema>> => ({
        url,
        ...(await publisher.republish(
          { url, trusted: false },
          handOut([customer], ({ pubkey }) => pubkey === customer),
          signal,
        )),
      })
      const filter = { since: report.since, until: report.until, kinds, authors }
      return {
        ...report,
        delivery: await sendEvents(call, abilities, { count: report.found, pages: events(), filter, own: 'messages' }),
        republished: to ? await republish(to) : undefined,
        omitted: call.omitted || undefined,
      }
    } finally {
      await releaseCopies(db.sql, owner)
    }
  },

  shrink: (result) => (result.gaps.length > 1 ? { ...result, gaps: mergeGaps(result.gaps) } : undefined),

  say: ({ url, since, until, found, stored, complete, gaps, republished: to }) => [
    `I found ${plural(found, 'event')} on ${relayName(url)}, ${count(stored)} of them new to my archive.`,
    `From ${utcTime(since)} to ${utcTime(until)}.`,
    complete ? 'That is all that it offers for that time.' : 'There may be more:',
    ...bullets([...new Set(gaps.map(({ reason }) => reason))], 3),
    to && `${relayName(to.url)} took ${count(to.accepted)} of yours, and refused ${count(to.refused)}.`,
    to?.stopped && `It ended early: ${to.stopped}`,
  ],
})
