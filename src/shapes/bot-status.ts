import { z } from 'zod'
import { auditSchema } from './audit.js'
import { checkSchema } from './check.js'
import { opinionSchema, relayReportSchema } from './relay-state.js'

const condition = z.enum(['ok', 'degraded'])

export const healthReportSchema = z.object({
  status: condition,
  version: z.string().describe('Of Relaysonde'),
  pubkey: z.string().nullable().describe('Null until the signer has answered'),
  components: z.record(
    z.string(),
    z.object({
      state: z.enum(['enabled', 'waiting', 'disabled']),
      status: condition.optional(),
      detail: z.string().optional(),
      relays: z.array(z.object({ url: z.string(), connected: z.boolean() })).optional(),
      oldestWaitingSeconds: z.int().optional().describe('Of dvm: how long the oldest job has waited for a worker'),
    }),
  ),
})
export type HealthReport = z.infer<typeof healthReportSchema>

/** The body of `GET /status`. */
export const botStatusSchema = healthReportSchema.extend({
  ready: z.boolean().describe('Whether jobs can be served'),
  name: z.string(),
  npub: z.string().nullable(),
  startedAt: z.int(),
  homeRelays: z.array(z.string()),
  jobs: z
    .array(
      z.object({
        name: z.string(),
        kind: z.int(),
        about: z.string(),
        millisats: z.int(),
        example: z.object({ inputs: z.array(z.string()), params: z.record(z.string(), z.string()) }),
      }),
    )
    .describe('Those on offer: none while dvm.enabled is false'),
  totals: z
    .object({
      relays: z.object({ known: z.int(), online: z.int(), offline: z.int() }).describe('By our own latest checks'),
      monitors: z.int(),
      archive: z.object({
        events: z.int(),
        relays: z.int(),
        bytes: z.int(),
        horizon: z.int().nullable().describe('The date before which ordinary events are not kept'),
        peopleHorizon: z
          .int()
          .nullable()
          .describe("The same for ranked people's events; null too while there is no rank"),
        people: z.int().describe('Keys that have a rank'),
      }),
      jobs: z.record(z.string(), z.int()).describe("The last day's, by state"),
      unsent: z.int().describe('Deliveries that relays have yet to accept'),
    })
    .nullable()
    .describe('Null while the database does not answer'),
})
export type BotStatus = z.infer<typeof botStatusSchema>

export const activitySchema = z.object({
  relays: z.array(z.object({ at: z.int(), known: z.int(), online: z.int() })).describe('By the hour'),
  archive: z.array(z.object({ at: z.int(), events: z.int() })).describe('The total at the end of each hour'),
  latency: z.array(z.object({ at: z.int(), jobs: z.int(), medianMs: z.number(), p95Ms: z.number() })),
  recentJobs: z
    .array(
      z.object({
        id: z.string(),
        name: z.string(),
        state: z.string(),
        inputs: z.array(z.string()),
        receivedAt: z.int(),
        durationMs: z.number().nullable(),
      }),
    )
    .describe('Neither encrypted jobs nor admin jobs are among them'),
})
export type Activity = z.infer<typeof activitySchema>

const span = z.object({ since: z.int(), until: z.int() })

/** All that the bot holds about one relay. */
export const relayDossierSchema = z.object({
  url: z.string(),
  report: relayReportSchema.nullable(),
  check: checkSchema.nullable().describe('Our own latest'),
  document: z
    .object({ nip11: z.record(z.string(), z.unknown()), checkedAt: z.int() })
    .nullable()
    .describe('The last NIP-11 document that a check got, also of a relay that has died'),
  audit: auditSchema.nullable().describe('Our own latest'),
  opinions: z.array(opinionSchema),
  archive: z
    .object({
      events: z.int(),
      syncedAt: z.int().nullable(),
      filters: z.array(
        z.object({
          filter: z.object({ kinds: z.array(z.int()).optional(), authors: z.array(z.string()).optional() }),
          covered: z.array(span),
          gaps: z.array(span.extend({ reason: z.string() })),
        }),
      ),
    })
    .nullable(),
})
export type RelayDossier = z.infer<typeof relayDossierSchema>
