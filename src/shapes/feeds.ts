import { z } from 'zod'

export const feedStateSchema = z.object({
  name: z.string(),
  pubkey: z.string().describe('A request for the feed names this key in its p tag'),
  announced: z.boolean().describe("It is in apps' lists of feeds"),
  reason: z.string().nullable().describe('Why it is not'),
  title: z.string(),
  about: z.string(),
})

export type FeedState = z.infer<typeof feedStateSchema>

export const feedListSchema = z.object({
  feeds: z.array(feedStateSchema),
  relay: z.string().nullable().describe("The bot's own relay, where it is public"),
  rankKey: z.string().nullable().describe('It signs the NIP-85 assertions; null while rank is off'),
})

export type FeedList = z.infer<typeof feedListSchema>
