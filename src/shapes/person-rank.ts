import { z } from 'zod'

/** The body of `GET /people/{person}`. */
export const personRankSchema = z.object({
  pubkey: z.string(),
  rank: z.int().describe('0 to 100, and 0 for a key that no ranked person follows'),
  followers: z.int().describe('The ranked people who follow it'),
  kept: z.boolean().describe("Its events are in the people's tier"),
})
export type PersonRank = z.infer<typeof personRankSchema>
