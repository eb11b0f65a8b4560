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
  }),
])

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
      since: z.int().optional().describe('What is older than this was read by an earlier backup, and not again'),
    }),
  ),
  leftOut: leftOutSchema.describe('Entries of their relay list that are no public relay URL'),
  omitted: z.int().optional().describe('Relays that were asked and are not listed, to fit in an event'),
  atRisk: z.int().describe('Events in force that one living relay holds, or none'),
  onlyHere: z.int().describe('Those of them that no living relay holds'),
  keptUntil: z.int(),
  download: z.string().nullable().describe('Where anyone can get the public ones as JSON Lines'),
  public: z.object({ events: z.int(), digest: z.string() }).describe('What that download holds at this moment'),
})

export const restoreSchema = z.object({
  relays: z.array(
    z.object({
      url: z.string(),
      offered: z.int().describe('The sum of the next four'),
      accepted: z.int(),
      duplicate: z.int().describe('The relay had them already'),
      refused: z.int(),
      unsent: z.int(),
      reasons: countsBy.describe('Why events were refused or not sent'),
      stopped: z.string().optional().describe('Why it ended before the last event'),
    }),
  ),
  withheld: countsBy.describe('Events that were offered to no relay, by cause'),
})

export const versionSchema = z.object({
  id: z.string(),
  kind: z.int(),
  createdAt: z.int(),
  entries: z.int().describe("People, relays or a profile's fields"),
  added: z.int().describe('Since the version before it'),
  removed: z.int(),
})

export type Delivered = z.infer<typeof deliverySchema>
export type Backup = z.infer<typeof backupSchema>
export type Restore = z.infer<typeof restoreSchema>
export type Version = z.infer<typeof versionSchema>
