import { z } from 'zod'
import { type Pointer, readPointer } from '../src/nostr/pointers.js'
import { bullets, plural, relayName, utcDay } from '../src/runtime/wording.js'
import { eventSchema } from '../src/shapes/backup.js'
import { typedBoolean, typedEventId, typedInteger, typedPubkey } from '../src/shapes/typed-input.js'
import { eventsById, locate as sightings } from '../src/store/archive/events.js'
import { forCustomer } from '../src/store/archive/owner.js'
import { visibleIds } from '../src/store/archive/visibility.js'
import { defineJob, fewer } from './define.js'

const HINT = 'give one event (note, nevent or hex) or one public key (npub, nprofile or hex)'

/** With the hints of an nevent, and the relay that the `i` tag names. */
function pointerIn(id: string, value: string, relay?: string): Pointer {
  const { hints = [], authors = [] } = readPointer(value.trim()) ?? {}
  return { target: id, hints: relay ? [relay, ...hints] : hints, authors }
}

export const locate = defineJob({
  name: 'locate',
  kind: 5765,
  about: "Says on which relays the archive saw an event, or an author's events.",
  lane: 'quick',
  input: z
    .tuple([z.object({ value: z.string(), type: z.string(), relay: z.string().optional() })], HINT)
    .transform(([{ value, type, relay }]) => {
      const id = typedEventId.safeParse(value).data
      const pubkey = type === 'event' ? undefined : typedPubkey.safeParse(value).data
      return { id, pubkey, pointer: id === undefined ? undefined : pointerIn(id, value, relay) }
    })
    .refine(({ id, pubkey }) => id ?? pubkey, HINT)
    .describe('one event or public key'),
  params: z.object({
    limit: typedInteger(1, 1000).default(50).describe('The most relays to list'),
    seek: typedBoolean.default(false).describe('Also ask relays for the event, and give it'),
  }),
  result: z.object({
    relays: z
      .array(z.object({ url: z.string(), events: z.int(), firstSeen: z.int().optional(), lastSeen: z.int() }))
      .describe('Most events first'),
    horizon: z
      .int()
      .nullable()
      .optional()
      .describe('The archive keeps few events dated earlier, and so may not know of them'),
    peopleHorizon: z.int().nullable().optional().describe("The same for ranked people's events"),
    event: eventSchema.nullable().optional().describe('With seek: the event, or null if it was not found'),
    truncated: z.literal(true).optional().describe('Relays or the event were left out, to fit in an event'),
  }),

  // Bare hex may be either. No event's id is also a key that has signed one.
  async run({ input, params: { limit, seek }, customer, isPrivate, mayDial, signal }, { db, archive, synchronizer }) {
    const { id, pubkey, pointer } = input
    if (seek && pointer) await synchronizer.seek(pointer, { owner: forCustomer(customer), isPrivate, mayDial, signal })
    // Anyone can read the result of a request in clear.
    const viewer = { pubkeys: isPrivate ? [customer] : [] }
    const ofEvent = id ? await sightings(db.sql, { id }, limit, viewer) : []
    const relays = ofEvent.length === 0 && pubkey ? await sightings(db.sql, { pubkey }, limit, viewer) : ofEvent
    const result = { relays, ...(await archive.horizons()) }
    if (!seek) return result
    const [event = null] = await eventsById(db.sql, await visibleIds(db.sql, id ? [id] : [], viewer))
    return { ...result, event }
  },

  shrink(result) {
    const { relays, event } = result
    const truncated = true as const
    // The own relay serves an event of any size, so a large one goes before the relays do.
    if (event && JSON.stringify(event).length > JSON.stringify(relays).length)
      return { ...result, event: null, truncated }
    return relays.length > 1 ? { ...result, relays: relays.slice(0, fewer(relays.length)), truncated } : undefined
  },

  say: ({ relays, horizon, peopleHorizon, event }) => [
    relays.length === 0 ? 'My archive has not seen that on any relay.' : 'My archive saw that on:',
    relays.length === 0 && event === null && 'The relays that I asked did not send it either.',
    ...bullets(
      relays.map(({ url, events }) => `${relayName(url)} (${plural(events, 'event')})`),
      10,
    ),
    horizon != null && `It keeps little from before ${utcDay(horizon)}.`,
    peopleHorizon != null && `Ranked people's events go back to ${utcDay(peopleHorizon)}.`,
  ],
})
