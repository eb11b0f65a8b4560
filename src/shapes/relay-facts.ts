import { z } from 'zod'

const measured = {
  sample: z.int().describe('The events that it rests on'),
  measuredAt: z.int().describe('When the relay was last seen to have one of them'),
}
const share = z.number().min(0).max(1)

/** What the archive shows of a relay. Each is null while too little of the relay has been read. */
export const relayFactsSchema = z.object({
  retention: z
    .object({
      seconds: z.int(),
      isLowerBound: z.boolean().describe('What came before has not been read, so it may keep them longer'),
      ...measured,
    })
    .nullable()
    .describe('How old its oldest events were when they were read'),
  unique: z
    .object({ share, otherRelays: z.int().describe('Relays that were read for that time too'), ...measured })
    .nullable()
    .describe('The share of its newest events that was seen on no other relay'),
  ranked: z
    .object({ share, ...measured })
    .nullable()
    .describe('The share of its newest events that ranked people wrote'),
  delay: z
    .object({ seconds: z.int(), ...measured })
    .nullable()
    .describe("The median time from a note's date until the relay sent it on an open subscription"),
})
export type RelayFacts = z.infer<typeof relayFactsSchema>
