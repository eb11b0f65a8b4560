import { z } from 'zod'
import { bullets, plural, relayName, utcDay } from '../src/runtime/wording.js'
import { typedEventId, typedInteger, typedPubkey } from '../src/shapes/typed-input.js'
import { locate as sightings } from '../src/store/archive/events.js'
import { defineJob, fewer } from './define.js'

const HINT = 'give one event (note, nevent or hex) or one public key (npub, nprofile or hex)'

export const locate = defineJob({
  name: 'locate',
  kind: 5765,
  about: "Says on which relays the archive saw an event, or an author's events.",
  lane: 'quick',
  input: z
    .tuple([z.object({ value: z.string(), type: z.string() })], HINT)
    .transform(([{ value, type }]) => ({
      id: typedEventId.safeParse(value).data,
      pubkey: type === 'event' ? undefined : typedPubkey.safeParse(value).data,
    }))
    .refine(({ id, pubkey }) => id ?? pubkey, HINT)
    .describe('one event or public key'),
  params: z.object({ limit: typedInteger(1, 1000).default(50).describe('The most relays to list') }),
  result: z.object({
    relays: z
      .array(z.object({ url: z.string(), events: z.int(), firstSeen: z.int().optional(), lastSeen: z.int() }))
      .describe('Most events first'),
    horizon: z
      .int()
      .nullable()
      .optional()
      .describe('The archive keeps few events dated earlier, and so may not know of them'),
    truncated: z.literal(true).optional().describe('Fewer than limit are listed, to fit in an event'),
  }),

  // Bare hex may be either. No event's id is also a key that has signed one.
  async run({ input: { id, pubkey }, params: { limit }, customer, isPrivate }, { db, archive }) {
    // Anyone can read the result of a request in clear.
    const viewer = { pubkeys: isPrivate ? [customer] : [] }
    const ofEvent = id ? await sightings(db.sql, { id }, limit, viewer) : []
    const relays = ofEvent.length === 0 && pubkey ? await sightings(db.sql, { pubkey }, limit, viewer) : ofEvent
    return { relays, horizon: await archive.horizon() }
  },

  shrink: ({ relays, ...rest }) =>
    relays.length > 1
      ? { ...rest, relays: relays.slice(0, fewer(relays.length)), truncated: true as const }
      : undefined,

  say: ({ relays, horizon }) => [
    relays.length === 0 ? 'My archive has not seen that on any relay.' : 'My archive saw that on:',
    ...bullets(
      relays.map(({ url, events }) => `${relayName(url)} (${plural(events, 'event')})`),
      10,
    ),
    horizon != null && `It keeps little from before ${utcDay(horizon)}.`,
  ],
})
