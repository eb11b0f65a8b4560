import { z } from 'zod'

const nips = z.array(z.int())

/** How a relay keeps to the NIPs, and to what its document claims. */
export const auditSchema = z.object({
  url: z.string(),
  auditedAt: z.int(),
  checks: z.array(
    z.object({
      id: z.string(),
      nip: z.string().describe('Such as 01'),
      outcome: z.enum(['pass', 'fail', 'unknown']).describe('unknown: it could not be tried, or is not claimed'),
      detail: z.string().describe('For a failure: what was asked, what came, and what to change'),
    }),
  ),
  nips: z.object({
    claimed: nips,
    confirmed: nips.describe('Claimed, and seen to work'),
    refuted: nips.describe('Claimed, and seen not to work'),
  }),
  limits: z.object({ page: z.int().nullable().describe('The most events in one answer, as measured') }),
})
export type Audit = z.infer<typeof auditSchema>
export type AuditCheck = Audit['checks'][number]
