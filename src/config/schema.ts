import { isIP } from 'node:net'
import ipaddr from 'ipaddr.js'
import { decode } from 'nostr-tools/nip19'
import { z } from 'zod'
import { readPubkey } from '../nostr/nip19.js'
import { PLACE_HINT, readPlace } from './dataset-place.js'

const section = z.strictObject
const whole = (min: number, max = 2 ** 31 - 1): z.ZodInt => z.int().min(min).max(max)
const interval = whole(60)
const seconds = z.number().positive().max(86_400)
const path = z.string().min(1)

/** A quantity written as a number, or as a number and one of `units`. */
function quantity(units: Record<string, number>, hint: string): z.ZodType<number, number | string> {
  return z.union([z.number(), z.string()], hint).transform((value, context) => {
    const [, amount, unit = ''] = /^(\d+(?:\.\d+)?)\s*([a-z]*)$/.exec(String(value).trim().toLowerCase()) ?? []
    const result = Math.round(Number(amount) * (unit === '' ? 1 : Number(units[unit])))
    if (!(result > 0)) context.addIssue(hint)
    return result
  })
}

const size = quantity(
  { b: 1, kb: 1e3, mb: 1e6, gb: 1e9, tb: 1e12, kib: 2 ** 10, mib: 2 ** 20, gib: 2 ** 30, tib: 2 ** 40 },
  'write a size such as 500MB or 20GB',
)
const duration = quantity(
  { s: 1, m: 60, h: 3600, d: 86_400, w: 604_800, y: 31_536_000 },
  'write seconds, or a span such as 12h or 90d',
)

const pubkey = z.string().transform((text, context) => {
  if (/^[0-9a-f]{64}$/i.test(text)) return text.toLowerCase()
  try {
    const { type, data } = decode(text)
    if (type === 'npub') return data
  } catch {
    // Reported below, in words that say what is wanted.
  }
  context.addIssue('write a public key as an npub or 64 hex digits')
  return text
})

const person = z
  .string()
  .trim()
  .refine(
    (text) => readPubkey(text) !== undefined || /^[\w.-]+@[\w.-]+(:\d+)?$/.test(text),
    'write a person as an npub, an nprofile, 64 hex digits or an address such as name@example.com',
  )

const relayUrl = z.url({ protocol: /^wss?$/, error: 'write a URL such as wss://relay.example.com' })
const httpUrl = z.url({ protocol: /^https?$/, error: 'write a URL such as https://example.com' })
const cidr = z
  .string()
  .refine((text) => isIP(text) !== 0 || ipaddr.isValidCIDR(text), 'write a CIDR such as 192.168.0.0/16')
  .transform((text) => (isIP(text) === 0 ? text : `${text}/${isIP(text) === 4 ? 32 : 128}`))
const hostName = z
  .string()
  .transform((text) => (text.includes('://') ? text : `ws://${text.replace(/^\*?\./, '')}`))
  .refine((url) => URL.canParse(url), 'write a host name such as relay.example.com')
  .transform((url) => new URL(url).hostname.replace(/\.$/, ''))
const dnsServer = z
  .string()
  .refine(
    (text) => isIP(text) !== 0 || isIP(text.replace(/:\d+$/, '').replace(/^\[|\]$/g, '')) !== 0,
    'write an IP address, with or without a port',
  )
const proxy = section({ enabled: z.boolean(), host: z.string().min(1), port: whole(1, 65_535) })
const syncTimeouts = section({ request: seconds, relay: seconds })
const byNetwork = <T extends z.ZodType>(value: T) => section({ clearnet: value, tor: value, i2p: value, loki: value })

/** The settings in force. Defaults are not here but in config/default.yaml, which a user's file is laid over. */
export const configSchema = section({
  data_dir: path,
  database: section({
    url: z
      .string()
      .trim()
      // libpq takes URLs that the web's rules refuse: with several hosts, or with a user and no host.
      .regex(/^postgres(ql)?:\/\//, 'write a URL such as postgres://user:password@host/name')
      .nullable(),
    max_connections: whole(2, 500),
  }),
  storage: section({
    max_size: size.nullable(),
    when_full: z.enum(['auto', 'roll', 'pause']),
    keep: section({ authors: z.array(pubkey) }),
    exclude: section({ kinds: z.array(whole(0, 65_535)), authors: z.array(pubkey) }),
    retention: duration.nullable(),
  }),
  dataset: section({ to: path.refine((text) => readPlace(text) !== undefined, PLACE_HINT).nullable() }),
  http: section({ host: z.string().min(1), port: whole(0, 65_535), public_url: httpUrl.nullable() }),
  relay: section({ eose_hints: z.boolean() }),
  nostr: section({ relays: z.array(relayUrl), unlisted_relays: z.array(relayUrl), nip66_relays: z.array(relayUrl) }),
  network: section({
    allow_private: z.array(cidr),
    deny_hosts: z.array(hostName),
    dns_servers: z.array(dnsServer),
    tor: proxy,
    i2p: proxy,
    loki: proxy,
  }),
  profile: section({
    name: z.string().min(1).max(100),
    about: z.string().max(2000).nullable(),
    picture: httpUrl.nullable(),
    // It goes into a header, inside parentheses.
    contact: z
      .string()
      .max(200)
      .regex(
        /^(?=[!-'*-~]+$)([^@/]+@[^@/]+\.\w+|https?:\/\/.+)$/,
        'write an email address or a URL, in ASCII and without parentheses',
      )
      .nullable(),
    nip05: z
      .string()
      .regex(/^[a-z0-9._-]+@[\w.-]+(:\d+)?$/, 'write a NIP-05 address such as name@example.com, in lower case')
      .nullable(),
    geohash: z
      .string()
      .regex(/^[0-9b-hjkmnp-z]{1,12}$/, 'write a geohash such as u33db')
      .nullable(),
    lud16: z
      .string()
      .regex(/^[\w.+-]+@[\w.-]+(:\d+)?$/, 'write a Lightning address such as name@example.com')
      .nullable(),
  }),
  admin: section({ allowed_pubkeys: z.array(pubkey) }),
  seed: section({ enabled: z.boolean(), file_path: path.nullable() }),
  finder: section({
    enabled: z.boolean(),
    interval,
    api: section({
      enabled: z.boolean(),
      delay_between_requests: z.number().min(0).max(10),
      sources: z.array(
        section({ url: httpUrl, enabled: z.boolean().default(true), timeout: z.number().min(1).max(120).default(30) }),
      ),
    }),
    events: section({ enabled: z.boolean() }),
  }),
  monitor: section({
    enabled: z.boolean(),
    interval,
    timeouts: byNetwork(seconds),
    concurrency: section({ max_parallel: whole(1, 20_000), batch_size: whole(1, 1000), per_host: whole(1) }),
    selection: section({ min_age_since_check: whole(0) }),
    geo: section({ city_db: path.nullable(), asn_db: path.nullable() }),
  }),
  synchronizer: section({
    enabled: z.boolean(),
    interval,
    filter: section({
      kinds: z.array(whole(0, 65_535)).min(1).nullable(),
      authors: z.array(pubkey).min(1).nullable(),
      limit: whole(1, 5000),
    }),
    live: section({ max_relays: whole(0, 5000) }),
    max_daily_download: size.nullable(),
    seek_missing: z.boolean(),
    time_range: section({ default_start: whole(0, 2 ** 32), use_relay_state: z.boolean(), lookback_seconds: whole(0) }),
    timeouts: byNetwork(syncTimeouts),
    concurrency: section({
      max_parallel: whole(1, 500),
      workers: z.union([z.literal('auto'), whole(1, 64)], 'write auto, or a number of threads from 1 to 64'),
      stagger_delay: z
        .tuple([z.number().min(0), z.number().min(0)])
        .refine(([from, to]) => from <= to, 'write the smaller number first'),
    }),
    source: section({ from_database: z.boolean(), max_metadata_age: whole(1), require_readable: z.boolean() }),
    overrides: z.array(
      section({ url: relayUrl, timeouts: syncTimeouts.partial().default({}), public: z.boolean().optional() }),
    ),
  }),
  rank: section({ enabled: z.boolean(), seeds: z.array(person), interval, publish_to: z.array(relayUrl) }),
  search: section({ enabled: z.boolean() }),
  consensus: section({ enabled: z.boolean(), interval, trusted_monitors: z.array(pubkey) }),
  dvm: section({
    enabled: z.boolean(),
    direct_messages: z.boolean(),
    feeds: z.array(z.string()),
    rate_limit: section({ per_minute: whole(1), per_host_per_minute: whole(1), total_per_minute: whole(1) }),
    max_queued: whole(1),
    max_sync_events: whole(1),
    prices: z.record(z.string(), whole(0, Number.MAX_SAFE_INTEGER)),
  }),
})

export type Config = z.output<typeof configSchema>
