import { z } from 'zod'
import { readPlace } from '../nostr/place.js'
import { NETWORKS } from '../nostr/relay-url.js'
import { readCountry } from './country.js'
import { standingSchema } from './monitor-list.js'
import { relayFactsSchema } from './relay-facts.js'
import { typed, typedBoolean, typedInteger, typedList, typedRelayUrl, typedWord } from './typed-input.js'

export const REQUIREMENTS = ['auth', 'payment', 'pow', 'writes'] as const

const share = z.number().min(0).max(1)
const shares = z.record(z.string(), share)
const ms = z.number().nullable()
const rtt = z.object({ open: ms, read: ms, write: ms }).describe('Round trips in milliseconds')

/** What the monitors agree on about one relay. A value that has no quorum is null or absent. */
export const relayStateSchema = z.object({
  url: z.string(),
  online: z.boolean().nullable().describe('True only on fresh reports with rtt-open; null if unknown or disputed'),
  monitors: z.int().describe('Monitors that voted'),
  lastSeen: z.int().describe('The date of the newest report that found it open; 0 if none did'),
  rtt,
  readable: z.boolean().nullable().describe("By this bot's latest check, or else true if the monitors timed a read"),
  uptime: share.nullable().describe("The share of the last week that this bot's own checks found it online"),
  cause: z.string().nullable().describe("Why this bot's latest check could not open it"),
  nips: z.array(z.int()),
  labels: z.record(z.string(), z.array(z.string())).describe('NIP-32 labels by namespace'),
  name: z.string().nullable(),
  network: z.enum(NETWORKS).nullable(),
  software: z.string().nullable(),
  country: z.string().nullable().describe('ISO 3166-1 alpha-2'),
  geohash: z.string().nullable(),
  requirements: z.partialRecord(z.enum(REQUIREMENTS), z.boolean()),
  support: z
    .object({
      online: share.optional(),
      name: share.optional(),
      network: share.optional(),
      software: share.optional(),
      country: share.optional(),
      geohash: share.optional(),
      rtt: shares,
      nips: shares,
      labels: z.record(z.string(), shares),
      requirements: shares,
    })
    .describe('The share of the vote behind each value above'),
})
export type RelayState = z.infer<typeof relayStateSchema>

const country = typed(
  (text) => readCountry(text) ?? (/^[a-z]{2}$/i.test(text) ? text.toUpperCase() : undefined),
  'a code such as DE',
)
const nip = z.preprocess((value) => String(value).replace(/^nip-?/i, ''), typedInteger(0, 9999))
const uptime = typed((text) => {
  const [, amount, percent] = /^(\d*\.?\d+)\s*(%?)$/.exec(text) ?? []
  const value = Number(percent ? `${amount}e-2` : amount)
  return value <= 1 ? value : undefined
}, 'a share from 0 to 1 such as 0.99, or a percentage such as 99%')
const printable = typed(
  (text) => (/^[^\p{Cc}\p{Cs}]{1,200}$/u.test(text) ? text : undefined),
  '1 to 200 printable characters',
)
const fragment = printable.transform((text) => text.toLowerCase())

export const relayQuerySchema = z.object({
  nips: typedList(nip, 50).optional().describe('NIPs that it must all support, such as 42,50'),
  network: typedList(typedWord(NETWORKS), 4).optional().describe('Any of clearnet, tor, i2p, loki'),
  software: fragment.optional().describe('Part of the name of its software, such as strfry'),
  software_is: printable.optional().describe('The whole short name of its software, such as strfry'),
  country: typedList(country, 250).optional().describe('Any of these two-letter codes, such as DE,NL'),
  near: typed(readPlace, 'a geohash such as u33d, or latitude,longitude such as 52.5,13.4')
    .optional()
    .describe('A geohash or latitude,longitude: nearest first, and relays with no known place last'),
  search: fragment.optional().describe('Part of its URL or name'),
  online: typedBoolean.optional().describe('Agreed to be online, or offline'),
  free: typedBoolean.optional().describe('Online and known to want no payment, or known to want it'),
  writable: typedBoolean.optional().describe("Online and known to take anyone's events, or known not to"),
  readable: typedBoolean.optional().describe('Known to serve anyone, or known not to'),
  min_uptime: uptime.optional().describe("The least uptime by this bot's checks of the last week, such as 0.99"),
  max_rtt: typedInteger(0, 600_000).optional().describe('The longest time to open, in milliseconds'),
  sort: typedWord(['support', 'rtt', 'monitors', 'last_seen', 'url'])
    .default('support')
    .describe('support (online and best attested first), rtt, monitors, last_seen or url'),
  limit: typedInteger(1, 1000).default(50).describe('Relays in one page'),
  offset: typedInteger(0, 10_000_000).default(0).describe('Relays to skip'),
})
export type RelayQuery = z.output<typeof relayQuerySchema>

export const relayFilterSchema = relayQuerySchema.omit({ near: true, sort: true, limit: true, offset: true })
export type RelayFilter = z.output<typeof relayFilterSchema>

const counts = z.record(z.string(), z.int())

/** A relay whose software or country is not known is in `total` alone. */
export const relayStatsSchema = z.object({
  total: z.int().describe('Matching relays'),
  online: z.int().describe('Those of them that are online'),
  software: counts.describe('By the last part of its name, in lower case, such as strfry'),
  country: counts,
  network: counts,
  nips: counts,
})
export type RelayStats = z.infer<typeof relayStatsSchema>

export const relayListSchema = z.object({
  relays: z.array(relayStateSchema),
  total: z.int().describe('Matching relays on all pages'),
})
export type RelayList = z.infer<typeof relayListSchema>

export const reportQuerySchema = z.object({
  url: typedRelayUrl.describe('The relay: a URL or a bare host'),
  days: typedInteger(1, 365).default(7).describe('Days of history'),
})
export type ReportQuery = z.output<typeof reportQuerySchema>

export const relayReportSchema = z.object({
  relay: relayStateSchema,
  uptime: share.nullable().describe('The share of the time that our own checks found it online; null with no verdict'),
  history: z
    .array(
      z.object({
        checkedAt: z.int(),
        online: z.boolean().nullable(),
        rtt,
        checks: z.int().describe('Checks merged into this point'),
        uptime: share.nullable().describe('The share of them that found it online'),
      }),
    )
    .describe('Our own checks, oldest first, merged into at most 200 points'),
  facts: relayFactsSchema,
})
export type RelayReport = z.infer<typeof relayReportSchema>

/** What one monitor last said about a relay. */
export const opinionSchema = z.object({
  pubkey: z.string(),
  name: z.string().nullable(),
  standing: standingSchema,
  reportedAt: z.int(),
  fresh: z.boolean(),
  rtt,
  software: z.string().nullable(),
  country: z.string().nullable(),
})
export type Opinion = z.infer<typeof opinionSchema>
