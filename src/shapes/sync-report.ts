import { z } from 'zod'

export const gapSchema = z.object({ since: z.int(), until: z.int(), reason: z.string() })

export const syncSchema = z.object({
  url: z.string(),
  since: z.int().describe('inclusive'),
  until: z.int().describe('inclusive'),
  found: z.int().describe('distinct valid events that the relay holds in the range, as far as was seen'),
  stored: z.int().describe('those new to the archive'),
  excluded: z
    .int()
    .optional()
    .describe('those that the archive keeps out: banned, excluded, or by a key that vanished'),
  rejected: z.int().describe('bad shape, id or signature, or outside the filter'),
  complete: z.boolean(),
  gaps: z.array(gapSchema).describe('the parts of the range that could not be shown to be whole'),
  method: z.enum(['negentropy', 'windows']),
  digest: z.string().describe('hex SHA-256 of the found ids: lower-case hex, sorted, joined with nothing between'),
})

export type Gap = z.infer<typeof gapSchema>
export type Sync = z.infer<typeof syncSchema>
