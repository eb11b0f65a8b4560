import { z } from 'zod'
import { NETWORKS } from '../nostr/relay-url.js'

const verdict = z.boolean().nullable()
const roundTrip = z.number().nullable()

/** What one look at a relay showed. `null` means that it could not be established, and `errors` says why. */
export const checkSchema = z.object({
  url: z.string(),
  network: z.enum(NETWORKS),
  checkedAt: z.int(),
  online: verdict,
  readable: verdict,
  writable: verdict,
  rtt: z.object({ open: roundTrip, read: roundTrip, write: roundTrip }),
  requirements: z.object({
    auth: z.boolean().optional(),
    payment: z.boolean().optional(),
    pow: z.boolean().optional(),
    writes: z.boolean().optional(),
  }),
  nip11: z.record(z.string(), z.unknown()).nullable(),
  tls: z
    .object({
      valid: z.boolean(),
      expiresAt: z.int().nullable(),
      issuer: z.string().nullable(),
      protocol: z.string().nullable(),
    })
    .nullable(),
  dns: z.object({ a: z.array(z.string()), aaaa: z.array(z.string()) }).nullable(),
  geo: z
    .object({
      country: z.string().optional(),
      city: z.string().optional(),
      geohash: z.string().optional(),
      asn: z.int().optional(),
      asOrganization: z.string().optional(),
    })
    .nullable(),
  /** By check: open, read, write, auth, nip11, ssl or dns. */
  errors: z.record(z.string(), z.string()),
})

export type Check = z.infer<typeof checkSchema>
