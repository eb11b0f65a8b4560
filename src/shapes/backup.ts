// What people ask about their own events, and what they are told.
import { z } from 'zod'
import { leftOutSchema } from './person.js'

const countsBy = z.record(z.string(), z.int())

export const deliverySchema = z.union([
  z.object({
    chunks: z.int().describe('The partial events that were sent ahead of this result'),
    events: z.int(),
    withheld: z.int().describe('Found, but not for this customer: private, protected, deleted, expired or replaced'),
    digest: z.string().describe('Of the events sent; the same as the outer digest when none was withheld'),
  }),
  z.object({
    chunks: z.literal(0),
    relay: z.string().nullable().describe("They were too many to send: read them from the bot's own relay"),
    filter: z.record(z.string(), z.unknown()),
    limit: z.string().optional().describe('Which limit kept them from being sent, and when to try again'),
  }),
])

export const versionSchema = z.object({
  id: z.string(),
  kind: z.int(),
  createdAt: z.int(),
  entries: z.int().describe("People, relays or a profile's fields"),
  privateBytes: z.int().optional().describe('The size of further entries, which only their author can decrypt'),
  added: z.int().describe('Since the version before it'),
  removed: z.int(),
})

export const eventSchema = z.object({
  id: z.string(),
  pubkey: z.string(),
  created_at: z.int(),
  kind: z.int(),
  tags: z.array(z.array(z.string())),
  content: z.string(),
  sig: z.string(),
})

export const oldVersionSchema = z.object({
  event: eventSchema,
  current: eventSchema.describe('The newest version that the archive has'),
  relays: z.array(z.string()).describe("The author's write relays"),
  holders: z.array(z.string()).describe('Where their events were seen'),
})

export const unreadSchema = z
  .array(z.object({ url: z.string(), reason: z.string() }))
  .optional()
  .describe('Relays that were not read whole, and may hold more')

export const backupSchema = z.object({
  pubkey: z.string(),
  found: z.int().describe("The person's events in the archive, from all sources"),
  stored: z.int().describe('Those new to the archive'),
  digest: z.string().describe('Hex SHA-256 of the found ids: lower-case hex, sorted, joined with nothing between'),
  complete: z.boolean().describe('Every relay that was asked was read whole'),
  relays: z.array(
    z.object({
      url: z.string(),
      found: z.int(),
      complete: z.boolean(),
      reason: z.string().optional().describe('Why it was not read whole'),
      listed: z.enum(['now', 'before']).optional().describe("In the person's relay list, or in another or older one"),
      since: z
        .int()
        .optional()
        .describe('What is older was read by an earlier backup, and the relay still counts as many'),
    }),
  ),
  leftOut: leftOutSchema.describe('Entries of their relay list that are no public relay URL'),
  omitted: z.int().optional().describe('Relays that were asked and are not listed, to fit in an event'),
  atRisk: z.int().describe('Events in force that were just seen on one server, or none'),
  onlyHere: z.int().describe('Those of them that were seen on none'),
  wiped: z
    .object({ id: z.string(), entries: z.int(), left: z.int() })
    .optional()
    .describe('Only for its author: the follow list looks wiped, and this version came before that'),
  keptUntil: z.int(),
  download: z.string().nullable().describe('Where anyone can get the public ones as JSON Lines'),
  public: z.object({ events: z.int(), digest: z.string() }).describe('What that download holds at this moment'),
})

/** The key in `dvm.prices` for a year of a standing backup. */
export const STANDING_PRICE = 'standing-backup'

/** Causes of withholding that the author may overrule. */
export const OVERRIDES = ['wiped', 'expiring'] as const

const withheldFromRelay = countsBy.optional().describe('Events that must not go to this relay, by cause')

export const restorePlanSchema = z.object({
  relays: z.array(
    z.object({
      url: z.string(),
      missing: z.int().describe('Events that it lacks, and is to be sent'),
      held: z.int(),
      withheld: withheldFromRelay,
      unread: z.string().optional().describe('Why it was not read whole: it may hold more, and deletions too'),
    }),
  ),
  doubtful: z.int().describe('Of the events to be sent, those that their author may have deleted'),
})

export const restoreSchema = z.object({
  relays: z.array(
    z.object({
      url: z.string(),
      offered: z.int().describe('The sum of accepted, duplicate, refused and unsent'),
      accepted: z.int().describe('The relay said OK'),
      verified: z.int().describe('Of the accepted, those that it then sent when asked'),
      duplicate: z.int().describe('The relay had them already'),
      refused: z.int(),
      unsent: z.int(),
      reasons: countsBy.describe('Why events were refused or not sent'),
      withheld: withheldFromRelay,
      stopped: z.string().optional().describe('Why it ended before the last event'),
    }),
  ),
  withheld: countsBy.describe('Events that were kept from one relay or more, by cause'),
})

export type Delivered = z.infer<typeof deliverySchema>
export type Backup = z.infer<typeof backupSchema>
export type OldVersion = z.infer<typeof oldVersionSchema>
export type Override = (typeof OVERRIDES)[number]
export type RestorePlan = z.infer<typeof restorePlanSchema>
export type Restore = z.infer<typeof restoreSchema>
export type Version = z.infer<typeof versionSchema>
