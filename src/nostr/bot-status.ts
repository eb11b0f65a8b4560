import { z } from 'zod'

const condition = z.enum(['ok', 'degraded'])

export const healthReportSchema = z.object({
  status: condition,
  pubkey: z.string().nullable().describe('Null until the signer has answered'),
  components: z.record(
    z.string(),
    z.object({
      state: z.enum(['enabled', 'waiting', 'disabled']),
      status: condition.optional(),
      detail: z.string().optional(),
      relays: z.array(z.object({ url: z.string(), connected: z.boolean() })).optional(),
    }),
  ),
})
export type HealthReport = z.infer<typeof healthReportSchema>
