import { encodeBytes } from 'nostr-tools/nip19'
import { z } from 'zod'
import type { ZapRecipient } from '../nostr/zap.js'
import type { Dialer } from './dialer.js'
import { DialFailure } from './failure.js'
import { httpGet } from './http.js'

const payEndpointSchema = z.object({ allowsNostr: z.literal(true), nostrPubkey: z.string().regex(/^[0-9a-f]{64}$/i) })

/** Asks the server of the operator's Lightning address which key signs its zap receipts. Throws if it cannot tell. */
export async function lookUpZapProvider(
  dialer: Dialer,
  address: string,
  signal: AbortSignal,
): Promise<Omit<ZapRecipient, 'pubkey'>> {
  const [name, host = ''] = address.split('@')
  const isPlain = /(?:\.onion|^localhost|^127\.[\d.]+)(?::\d+)?$/.test(host)
  const url = `${isPlain ? 'http' : 'https'}://${host}/.well-known/lnurlp/${name}`
  const body = await httpGet(dialer, url, {
    trusted: true,
    accept: 'application/json',
    maxBytes: 2 ** 18,
    timeoutMs: 15_000,
    signal,
  })
  if (body instanceof DialFailure) throw body
  const endpoint = payEndpointSchema.safeParse(JSON.parse(body.toString()))
  if (!endpoint.success) throw new Error(`${address} does not take zaps`)
  return { provider: endpoint.data.nostrPubkey.toLowerCase(), lnurl: encodeBytes('lnurl', Buffer.from(url)) }
}
