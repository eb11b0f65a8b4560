import { z } from 'zod'

const authors = z.int().describe('Distinct keys: exact up to 1,023, and an estimate beyond')

const daySchema = z.object({
  day: z.int().describe('Its first second, in UTC'),
  events: z.int().describe('Public events dated on it, whether or not the archive still has them'),
  authors,
  kinds: z
    .array(
      z.object({
        kind: z.int().nullable().describe('Null for the rest, on a day of very many kinds'),
        events: z.int(),
        authors,
      }),
    )
    .describe('The commonest first'),
})

export const archiveDaysSchema = z.object({
  days: z.array(daySchema).describe('Those with events, oldest first'),
  uncounted: z.int().describe('At most so many archived events have yet to be counted, as after an upgrade'),
})

export type ArchiveDay = z.infer<typeof daySchema>
export type ArchiveDays = z.infer<typeof archiveDaysSchema>
