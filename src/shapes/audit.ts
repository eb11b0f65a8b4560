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
      outcome: z
        .enum(['pass', 'fail', 'unknown'])
        .describe('unknown: it could not be settled, is not claimed, or gave a warning'),
      detail: z.string().describe('For a failure: what was asked, what came, what to change, and the rule'),
    }),
  ),
  warnings: z
    .array(z.object({ id: z.string(), nip: z.string(), detail: z.string() }))
    .describe('Checks that found a SHOULD or an optional field not kept to, or a request declined or ignored'),
  nips: z.object({
    claimed: nips,
    confirmed: nips.describe('Claimed, and seen to work'),
    partial: nips.describe('Claimed, and seen to work for some requests only'),
    refuted: nips.describe('Claimed, and seen again and again not to work'),
  }),
  limits: z.object({ page: z.int().nullable().describe('The most events in one answer, as measured') }),
  outdated: z
    .literal(true)
    .optional()
    .describe('Made by an earlier release, which judged by one answer; it counts for nothing'),
})
export type Audit = z.infer<typeof auditSchema>
export type AuditCheck = Audit['checks'][number]
