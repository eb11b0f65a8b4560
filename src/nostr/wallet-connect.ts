import { hash } from 'node:crypto'
import { z } from 'zod'
import { isHex } from './event.js'
import { parseSecretKey } from './local-signer.js'
import { readInvoice } from './zap.js'

// NIP-47.

export const WALLET_KINDS = { info: 13_194, request: 23_194, response: 23_195, notifications: [23_196, 23_197] }

export interface WalletAddress {
  pubkey: string
  relays: string[]
  secret: Uint8Array
  lud16: string | null
}

/** A field that is null, or of the wrong type, costs no other. */
const maybe = <T>(schema: z.ZodType<T>): z.ZodOptional<z.ZodType<T | undefined>> =>
  schema.optional().catch(undefined).optional()

const transactionSchema = z.object({
  type: maybe(z.string()),
  state: maybe(z.string().toLowerCase()),
  invoice: maybe(z.string()),
  payment_hash: maybe(z.string().toLowerCase()),
  preimage: maybe(z.string()),
  created_at: maybe(z.number()),
  expires_at: maybe(z.number()),
  settled_at: maybe(z.number()),
})
export type Transaction = z.infer<typeof transactionSchema>

/** A response or a notification. */
export const walletMessageSchema = z.object({
  error: maybe(z.object({ code: z.string().catch('OTHER'), message: z.string().catch('') })),
  result: maybe(transactionSchema.extend({ transactions: maybe(z.array(transactionSchema)) })),
  notification_type: maybe(z.string()),
  notification: maybe(transactionSchema),
})
export type WalletMessage = z.infer<typeof walletMessageSchema>

export function readWalletUrl(url: string): WalletAddress | undefined {
  const [, key = '', query] = /^nostr\+?walletconnect:(?:\/\/)?(\w+)\/?\?(.*)$/i.exec(url) ?? []
  const params = new URLSearchParams(query)
  const [pubkey, secret] = [key.toLowerCase(), parseSecretKey(params.get('secret') ?? '')]
  const relays = params.getAll('relay').filter((relay) => /^wss?:/.test(relay) && URL.canParse(relay))
  return isHex(pubkey) && secret && relays.length > 0
    ? { pubkey, secret, relays, lud16: params.get('lud16') || null }
    : undefined
}

/** From the invoice where there is one: coinos may list an id of its own as the hash. */
export function paymentHashOf({ invoice, payment_hash }: Transaction): string | undefined {
  return readInvoice(invoice ?? '')?.paymentHash ?? payment_hash
}

/**
 * Whether money came in. A preimage proves nothing, since some wallets show it before payment. LNbits gives no state,
 * and copies `created_at` to `settled_at` for an invoice that has failed as for one that was paid: that is `unclear`.
 */
export function settlementOf({ type, state, created_at, settled_at }: Transaction): 'paid' | 'unpaid' | 'unclear' {
  if (type === 'outgoing') return 'unpaid'
  if (state) return state === 'settled' ? 'paid' : 'unpaid'
  if (!settled_at) return 'unpaid'
  return settled_at === created_at ? 'unclear' : 'paid'
}

/** The best guess at what is `unclear`: an invoice fails by expiring, and a paid one has its true preimage. */
export function looksPaid({ preimage, expires_at }: Transaction, paymentHash: string, at: number): boolean {
  const isTrue = !preimage || hash('sha256', Buffer.from(preimage, 'hex')) === paymentHash
  return isTrue && at <= (expires_at ?? at)
}
