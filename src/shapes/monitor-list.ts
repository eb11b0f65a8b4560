import { z } from 'zod'
import { typedInteger, typedPubkey } from './typed-input.js'

const score = (meaning: string): z.ZodNullable<z.ZodNumber> =>
  z.number().min(0).max(1).nullable().describe(`${meaning}; null while there is too little to judge`)

export const monitorSchema = z.object({
  pubkey: z.string(),
  name: z.string().nullable().describe('From its own profile, so anyone can take any name'),
  lastSeen: z.int().describe('The date of its newest event'),
  frequency: z.int().nullable().describe('Seconds between its reports, as it declared'),
  networks: z.array(z.string()),
  checks: z.array(z.string()),
  timeout: z.record(z.string(), z.int()).describe('Milliseconds, by check'),
  geohash: z.string().nullable(),
})
export type Monitor = z.infer<typeof monitorSchema>

export const standingSchema = z
  .enum(['established', 'newcomer', 'untrusted'])
  .describe('An established monitor has a full vote, newcomers share half a vote, an untrusted one has none')
export type Standing = z.infer<typeof standingSchema>

export const analyticsSchema = z.object({
  pubkey: z.string(),
  relayCount: z.int().describe('Relays on which a report of it is held'),
  coverage: score('The share of live relays that it reports'),
  consistency: score('How well it agrees with the others'),
  timeliness: score('Whether it reports on each relay as often as it declared'),
  reliability: score('The three scores in one'),
  standing: standingSchema,
})
export type Analytics = z.infer<typeof analyticsSchema>

export const monitorQuerySchema = z.object({
  pubkey: typedPubkey.optional().describe('Only this monitor: npub or hex'),
  limit: typedInteger(1, 1000).default(100).describe('Monitors in one page'),
  offset: typedInteger(0, 1_000_000).default(0).describe('Monitors to skip'),
})
export type MonitorQuery = z.output<typeof monitorQuerySchema>

export const monitorListSchema = z.object({
  monitors: z.array(monitorSchema).describe('Most recently seen first'),
  total: z.int().describe('Monitors on all pages'),
  analytics: z.array(analyticsSchema).describe('In the order of monitors'),
})
export type MonitorList = z.infer<typeof monitorListSchema>
