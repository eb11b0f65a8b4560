import { z } from 'zod'
import type { JobCall, Lines, Reader } from '../src/jobs/job.js'
import { howToBringBack } from '../src/people/page-links.js'
import { DAY, now } from '../src/runtime/clock.js'
import { Problem } from '../src/runtime/problem.js'
import { bullets, count, plural, relayName, utcDay } from '../src/runtime/wording.js'
import { backupSchema, deliverySchema, STANDING_PRICE } from '../src/shapes/backup.js'
import type { Person } from '../src/shapes/person.js'
import { typedBoolean } from '../src/shapes/typed-input.js'
import { packedEvents } from '../src/store/archive/packed-events.js'
import { defineJob, fewer, personInput, relayParam } from './define.js'
import { requireRoom } from './room.js'
import { compressParam, sendEvents } from './send-events.js'

const result = backupSchema.extend({
  standing: z.boolean().describe('The customer has a standing backup, and this was a backup of their own events'),
  standingUntil: z.int().optional().describe('When that lapses'),
  delivery: deliverySchema.optional(),
})

type Result = z.infer<typeof result>
type Keeping = { keep?: boolean }

function refuseOthers({
  customer,
  input,
  params,
}: Pick<JobCall<Person | undefined, Keeping>, 'customer' | 'input' | 'params'>): void {
  if (params.keep !== undefined && input && input.pubkey !== customer) {
    throw new Problem(
      'restricted',
      'param keep: a standing backup is only for your own events; sign the request with that key',
    )
  }
}

function savedLines({ found, relays }: Result): Lines {
  const unread = relays.filter(({ complete }) => !complete)
  const holding = relays.filter((relay) => relay.found > 0)
  if (found > 0)
    return [
      `${unread.length > 0 ? '⚠️' : '✅'} I saved ${plural(found, 'event')} from ${plural(holding.length, 'relay')}.`,
    ]
  return [
    unread.length > 0 ? '⚠️ I have no event of that key so far.' : '❌ I found no event of that key.',
    relays.some(({ listed }) => listed)
      ? 'To ask every relay that I know: backup wide=true'
      : 'I know of no relay list of theirs, so name a relay that they use: backup relay=relay.example.com',
  ]
}

function keepingLines({ found, keptUntil, standingUntil }: Result, { params }: Reader<Keeping>): Lines {
  if (standingUntil !== undefined) {
    return [
      `I go on backing you up until ${utcDay(standingUntil)}, and will write if your follow list is wiped or a relay loses your events. To end that, write "backup keep=false".`,
    ]
  }
  return [
    params.keep === false && 'You have no standing backup any more.',
    found > 0 &&
      (keptUntil > now() + DAY
        ? `I keep them until ${utcDay(keptUntil)}.`
        : 'I have no room to keep them all: download them soon.'),
  ]
}

export const backup = defineJob({
  name: 'backup',
  kind: 5768,
  about: "Archives all of a person's events from their relays, and says which are at risk.",
  lane: 'sync',
  input: personInput('a person (npub, nprofile or hex); by default you'),
  params: z.object({
    wide: typedBoolean.default(false).describe('Ask every readable relay, not only theirs and where they were seen'),
    full: typedBoolean.default(false).describe('Read again what an earlier backup has read'),
    relay: relayParam,
    keep: typedBoolean
      .optional()
      .describe('true goes on backing you up for a year, and tells you of losses; false ends that'),
    compress: compressParam,
  }),
  result,

  needsRoom: true,

  price: ({ keep }, prices) => (keep === false ? 0 : keep ? (prices[STANDING_PRICE] ?? prices.backup) : prices.backup),

  async precheck(call, abilities) {
    const { customer, input, params } = call
    refuseOthers(call)
    if (params.keep === false) {
      // Ending one is free, and must not be a way to a free backup.
      const isOwed = !abilities.config.dvm.prices.backup || (await abilities.standing.until(customer)) !== undefined
      if (!isOwed) throw new Problem('not-found', 'you have no standing backup')
      return
    }
    if (params.keep) await abilities.standing.refuseBeyondLimits(customer)
    await requireRoom(abilities, customer, {
      authors: [input?.pubkey ?? customer],
      since: 0,
      until: Number.MAX_SAFE_INTEGER,
    })
  },

  async run(call, abilities) {
    refuseOthers(call)
    const { customer, input: person = { pubkey: customer, hints: [] }, isPrivate, mayDial, signal } = call
    const { wide, full, keep, relay: also } = call.params
    if (keep === false) await abilities.standing.end(customer)
    const { stored: storedBefore = 0 } = call.notes
    const backedUp = await abilities.backups.backUp({
      person,
      customer,
      standing: call.standing,
      also,
      wide,
      full,
      isPrivate,
      mayDial,
      signal,
      onProgress: ({ read, relays, events, stored }) => {
        call.notes.stored = storedBefore + stored
        call.progress(`read ${read} of ${relays} relays; ${events} events so far`)
      },
    })
    if (keep) await abilities.standing.begin(backedUp, call.contact)
    const standingUntil = person.pubkey === customer ? await abilities.standing.until(customer) : undefined

    const { report, ids } = backedUp
    const filter = { authors: [person.pubkey] }
    const site = abilities.ownRelayUrl()?.replace(/^ws/, 'http').replace(/\/+$/, '')
    const pages = packedEvents(abilities.db.sql, ids)
    return {
      ...report,
      stored: storedBefore + report.stored,
      standing: standingUntil !== undefined,
      standingUntil,
      download: site ? `${site}/archive/events?${new URLSearchParams({ filter: JSON.stringify(filter) })}` : null,
      delivery: await sendEvents(call, abilities, { count: report.found, pages, filter, oldVersions: 'own' }),
    }
  },

  // Those that were read whole and had nothing go first.
  shrink({ relays, omitted = 0, ...rest }) {
    const telling = relays.filter(({ found, complete, listed }) => found > 0 || !complete || listed)
    const kept = telling.length < relays.length ? telling : relays.slice(0, fewer(relays.length))
    return relays.length === 0 ? undefined : { ...rest, relays: kept, omitted: omitted + relays.length - kept.length }
  },

  example: ['backup', 'save all your notes and lists; with keep=true, I go on doing that'],
  say(result, reader) {
    const { pubkey, found, relays, atRisk, wiped, standing, download } = result
    const { customer, params, pageUrl } = reader
    const unread = relays.filter(({ complete }) => !complete)
    return [
      ...savedLines(result),
      ...keepingLines(result, reader),
      unread.length > 0 && 'I could not read all that these hold:',
      ...bullets(unread.map(({ url, reason }) => `${relayName(url)}: ${reason}`)),
      atRisk > 0 &&
        `${count(atRisk)} could be lost: I saw them on one relay, or on none. ${pubkey === customer ? 'Write' : 'Their author can write'} "restore", or "restore" and a new relay's address, to spread them.`,
      wiped &&
        `⚠️ Your follow list looks wiped: it had ${plural(wiped.entries, 'follow')}, and now has ${count(wiped.left)}.`,
      wiped && howToBringBack(pageUrl, pubkey, wiped.id),
      found > 0 &&
        pubkey === customer &&
        !standing &&
        params.keep === undefined &&
        'To have me go on backing you up, and tell you of losses, write "backup keep=true".',
      found > 0 && pageUrl && `Download the public ones: ${download}`,
    ]
  },
})
