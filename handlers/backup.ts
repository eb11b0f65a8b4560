import { z } from 'zod'
import { DAY, now } from '../src/runtime/clock.js'
import { bullets, count, plural, relayName, utcDay } from '../src/runtime/wording.js'
import { backupSchema, deliverySchema } from '../src/shapes/backup.js'
import { typedBoolean } from '../src/shapes/typed-input.js'
import { packedEvents } from '../src/store/archive/packed-events.js'
import { defineJob, fewer, personInput } from './define.js'
import { requireRoom } from './room.js'
import { compressParam, sendEvents } from './send-events.js'

export const backup = defineJob({
  name: 'backup',
  kind: 5768,
  about: "Archives all of a person's events from their relays, and says which are at risk.",
  lane: 'sync',
  input: personInput('a person (npub, nprofile or hex); by default you'),
  params: z.object({
    wide: typedBoolean.default(false).describe('Ask every readable relay, not only theirs and where they were seen'),
    full: typedBoolean.default(false).describe('Read again what an earlier backup has read'),
    compress: compressParam,
  }),
  result: backupSchema.extend({ delivery: deliverySchema.optional() }),

  needsRoom: true,

  precheck: ({ customer, input }, abilities) =>
    requireRoom(abilities, customer, {
      authors: [input?.pubkey ?? customer],
      since: 0,
      until: Number.MAX_SAFE_INTEGER,
    }),

  async run(call, abilities) {
    const { customer, input: person = { pubkey: customer, hints: [] }, params, isPrivate, mayDial, signal } = call
    const { report, ids } = await abilities.backups.backUp({
      ...{ person, customer, wide: params.wide, full: params.full, isPrivate, mayDial, signal },
      onProgress: ({ read, relays, events }) =>
        call.progress(`read ${read} of ${relays} relays; ${events} events so far`),
    })
    const filter = { authors: [person.pubkey] }
    const site = abilities.ownRelayUrl()?.replace(/^ws/, 'http').replace(/\/+$/, '')
    const pages = packedEvents(abilities.db.sql, ids)
    return {
      ...report,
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

  example: ['backup', 'save all your notes and lists'],
  say({ pubkey, found, relays, atRisk, keptUntil, download }, { customer, pageUrl }) {
    const unread = relays.filter(({ complete }) => !complete)
    const holding = relays.filter((relay) => relay.found > 0)
    return [
      found === 0
        ? '❌ I found no event of that key. Try: backup wide=true'
        : `${unread.length > 0 ? '⚠️' : '✅'} I saved ${plural(found, 'event')} from ${plural(holding.length, 'relay')}.`,
      found > 0 &&
        (keptUntil > now() + DAY
          ? `I keep them until ${utcDay(keptUntil)}.`
          : 'I have no room to keep them all: download them soon.'),
      unread.length > 0 && 'I could not read all that these hold:',
      ...bullets(unread.map(({ url, reason }) => `${relayName(url)}: ${reason}`)),
      atRisk > 0 &&
        `${count(atRisk)} could be lost, being on one living relay or none. ${pubkey === customer ? 'Write' : 'Their author can write'} "restore", or "restore" and a new relay's address, to spread them.`,
      found > 0 && pageUrl && `Download the public ones: ${download}`,
    ]
  },
})
